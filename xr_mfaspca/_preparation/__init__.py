"""From labelled data to coefficients and spatial weights: the steps that every analysis shares."""
