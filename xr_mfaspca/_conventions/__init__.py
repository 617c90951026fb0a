"""What names, labels and attributes mean: CF, units, dates, and what files can hold."""
