"""Which runs of a model can honour a threshold or a draw, and what to say of those that cannot."""

from collections.abc import Sequence
from dataclasses import asdict

from gwpdet.answers import Answer, Note, note
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import Card, ThresholdName
from gwpdet.network.observation import Variant

_OPTIONS: tuple[ThresholdName, ...] = ("far_threshold", "snr_threshold")


def threshold_for(card: Card, wanted: Variant) -> float | None:
    """The value of the option that this run takes, if it was given."""
    return getattr(wanted, card.threshold_range.option) if card.threshold_range else None


def check_variant(name: str, cards: Sequence[Card], wanted: Variant) -> list[Note]:
    """Refuse what the model cannot honour. Returns notes on the runs that keep their own threshold."""
    for card in cards:
        if (wanted.model_draw or 0) > card.draws:
            valid = (
                f"draws from 1 to {card.draws}" if card.draws else "no draws, as it has no model_error; leave it out"
            )
            raise InvalidInputError(f"{card.name} has {valid}", field="model_draw")
        value, span = threshold_for(card, wanted), card.threshold_range
        if span and value is not None and not span.lowest <= value <= span.highest:
            raise InvalidInputError(f"{card.name} takes a {span}, not {value:g}", field=span.option)

    given = [option for option in _OPTIONS if getattr(wanted, option) is not None]
    for option in given:
        if not any(card.threshold_range and card.threshold_range.option == option for card in cards):
            spans = " or ".join(dict.fromkeys(f"a {card.threshold_range}" for card in cards if card.threshold_range))
            valid = f"it takes {spans}" if spans else "its threshold is fixed, so leave the option out"
            raise InvalidInputError(f"no run of {name} can honour this; {valid}", field=option)
    kept = [card for card in cards if given and threshold_for(card, wanted) is None]
    return [
        note("threshold_kept", f"{given[0]} does not apply to {card.name}, which keeps its own: {card.threshold}.")
        for card in kept
    ]


def varied_identity(identity: Answer, wanted: Variant) -> Answer:
    """The checksum stays the card's, so that it can be looked up. The options stand beside it."""
    return Answer(identity | {option: value for option, value in asdict(wanted).items() if value is not None})
