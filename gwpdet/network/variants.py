"""Which runs of a model can honour a threshold or a draw, and what to say of those that cannot."""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import median

from gwpdet.answers import Answer, Note, listing_note
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import Card, ThresholdName
from gwpdet.network.observation import Variant

_OPTIONS: tuple[ThresholdName, ...] = ("far_threshold", "snr_threshold")


def threshold_for(card: Card, wanted: Variant) -> float | None:
    """The value of the option that this run takes, if it was given."""
    return getattr(wanted, card.threshold_range.option) if card.threshold_range else None


def require_in_card(card: Card, entry: str, option: str) -> None:
    """Refuse an `option` that needs an `entry` which this run's `card` lacks, as those of earlier releases do."""
    if "averaged" not in card.graphs:
        message = f'{card.name} cannot give SNRs, as its P need not fall with distance; train it with kind = "reach"'
        raise InvalidInputError(message, field=option)
    if getattr(card, entry) is None:
        message = f"{card.name} has no {entry} in its card; train it again, or add one to its card.json"
        raise InvalidInputError(message, field=option)


def lowest_snr(card: Card, wanted: Variant) -> float:
    """Roughly the SNR of the faintest detections, from a `card` with an SNR scale and the `wanted` options."""
    assert card.snr_scale is not None
    usual, span = median(card.snr_scale.snrs), card.threshold_range
    moved = wanted.snr_threshold / span.own if wanted.snr_threshold and span and span.option == "snr_threshold" else 1
    return max(usual * moved, wanted.min_snr or 0)


def check_variant(name: str, cards: Sequence[Card], wanted: Variant) -> list[Note]:
    """Refuse what the model cannot honour. Returns notes on the runs that keep their own threshold."""
    for card in cards:
        if (wanted.model_draw or 0) > card.draws:
            valid = (
                f"draws from 1 to {card.draws}" if card.draws else "no draws, as it has no model_error; leave it out"
            )
            raise InvalidInputError(f"{card.name} has {valid}", field="model_draw")
        if wanted.min_snr is not None:
            require_in_card(card, "snr_scale", "min_snr")
        value, span = threshold_for(card, wanted), card.threshold_range
        if span and value is not None and not span.lowest <= value <= span.highest:
            raise InvalidInputError(f"{card.name} takes a {span}, not {value:g}", field=span.option)

    given = [option for option in _OPTIONS if getattr(wanted, option) is not None]
    for option in given:
        if not any(card.threshold_range and card.threshold_range.option == option for card in cards):
            spans = " or ".join(dict.fromkeys(f"a {card.threshold_range}" for card in cards if card.threshold_range))
            valid = f"it takes {spans}" if spans else "its threshold is fixed, so leave the option out"
            raise InvalidInputError(f"no run of {name} can honour this; {valid}", field=option)
    if not given:
        return []
    kept = [card.name for card in cards if threshold_for(card, wanted) is None]
    return listing_note("threshold_kept", f"These runs do not take {given[0]}, and keep their own threshold", kept)


def varied_identity(identity: Answer, wanted: Variant) -> Answer:
    """The checksum stays the card's, so that it can be looked up. The options stand beside it."""
    return Answer(identity | {option: value for option, value in asdict(wanted).items() if value is not None})
