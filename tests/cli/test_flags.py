"""The flags follow from the accessor, and messages name flags."""

import inspect

import pytest

import xr_mfaspca as xm
from xr_mfaspca._cli.arguments import build_parser, given_to
from xr_mfaspca._cli.catalogue import COMMANDS
from xr_mfaspca._cli.spelling import with_flags


def parsed(line):
    return build_parser().parse_args(line.split())


def help_of(command, capsys):
    with pytest.raises(SystemExit):
        parsed(f"{command} --help")
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("command", [name for name, item in COMMANDS.items() if item.on_data])
def test_every_argument_has_a_flag(command, capsys):
    text = help_of(command, capsys)
    methods = [getattr(xm.DatasetAccessor, name) for name in COMMANDS[command].methods]
    names = {name for f in (xm.read_table, *methods) for name in inspect.signature(f).parameters}
    missing = {
        name for name in names if f"--{name.replace('_', '-')} " not in text.replace(",", " ")
    }
    assert missing <= {"self", "source", "compute"}


def test_help_gives_pythons_defaults_and_choices(capsys):
    text = help_of("fit", capsys)
    assert "--null {permutation,signs,gaussian}" in text
    assert "0 skips the tests (default: 999)" in text


def test_only_the_flags_that_are_given_are_passed_on():
    options = parsed("fit --on code in.csv -o out.nc --n-modes 3 --scale --no-progress --seed 4")
    found = given_to(xm.DatasetAccessor.fit, options)
    assert found == {"n_modes": 3, "scale": True, "progress": False, "rng": 4}
    assert given_to(xm.read_table, options) == {"on": "code"}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass islands='drop', or use scale=True.", "Pass --islands drop, or use --scale"),
        ("Name it with region=.", "Name it with --region."),
        ("Pass on=['state', 'county name'].", "Pass --on state --on 'county name'"),
        ("Try where={'sex': 'T'} or header=None.", "Try --where sex=T or --header none"),
        ("Use n_modes=(3, 2) and alpha=0.1.", "Use --n-modes 3 2 and --alpha 0.1"),
        (
            "Add alpha=0.1, where={'a': ['not 1', 'b']}, region='.'.",
            "Add --alpha 0.1 --where 'a=not 1' a=b --region .",
        ),
        ("The map's 'region=1' and KNN(alpha=2) stay, as does k=3.", None),
    ],
)
def test_messages_name_flags(message, expected):
    names = {"islands", "scale", "region", "on", "where", "header", "n_modes", "alpha"}
    assert with_flags(message, names) == (expected or message)
