"""A short --help with a command's everyday flags, and --help-all with every one."""

import argparse
from collections.abc import Collection
from typing import Any


class _ShowAll(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *ignored: Any, **more: Any) -> None:
        parser.formatter_class = argparse.RawDescriptionHelpFormatter
        parser.print_help()
        parser.exit()


def keep_help_brief(
    parser: argparse.ArgumentParser, operands: str, everyday: Collection[str], examples: str
) -> None:
    """`everyday` names the flags that --help shows, with underscores."""
    shown = {*everyday, "help", "help_all", "quiet"}

    class Everyday(argparse.RawDescriptionHelpFormatter):
        def add_argument(self, action: argparse.Action) -> None:
            if action.dest in shown or not action.option_strings:
                super().add_argument(action)

    parser.add_argument(
        "--help-all", action=_ShowAll, nargs=0, help="list every flag, with each method's own"
    )
    parser.formatter_class = Everyday
    parser.usage, parser.epilog = f"%(prog)s {operands} [flags]", f"examples:\n{examples}"
