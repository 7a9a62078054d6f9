"""`gwpdet models`: the observing-run models that can be asked."""

import sys
from typing import Annotated

from gwpdet.cli.common import open_backend
from gwpdet.cli.flags import Url, flag
from gwpdet.console import say
from gwpdet.io.files import write_json


def models(
    url: Url = None,
    cards: Annotated[
        bool, flag("Print each model's whole description as JSON, with its domain and its scores", "--cards")
    ] = False,
) -> None:
    """List the observing runs that --model can name, each with its threshold for detection."""
    model_cards = open_backend(url).models()
    if cards:
        write_json({"models": model_cards})
        return
    for card in model_cards:
        say(f"{card.name} (version {card.version}): {card.run}. {card.threshold}.", sys.stdout)
