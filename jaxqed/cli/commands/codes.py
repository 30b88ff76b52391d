"""`jaxqed codes`."""

import argparse
from typing import Any

from jaxqed.cli import options, output
from jaxqed.codes.catalogue import CATALOGUE

_HEADINGS = ("name", "parameters", "description")


def register(commands: Any) -> None:
    parser = options.add_command(commands, "codes", "list the codes that have names", "codes", run)
    options.add_outputs(parser, None)


def run(args: argparse.Namespace) -> None:
    if args.json:
        output.print_json({"codes": [dict(zip(_HEADINGS, row, strict=True)) for row in CATALOGUE]})
        return
    output.table(_HEADINGS, CATALOGUE)
    output.say("CODE may also be a file of stabilizers, one to a line.")
