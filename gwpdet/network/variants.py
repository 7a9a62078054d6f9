"""Which runs of a model can honour the options of a `Variant`, and what to say of those that cannot."""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import median

from gwpdet.answers import Answer, Note, listing_note, note
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import Card, ThresholdName
from gwpdet.network.observation import Variant

_THRESHOLD_OPTIONS: tuple[ThresholdName, ...] = ("far_threshold", "snr_threshold")
_OPTIONS_OF_ONE_RUN = ("range_scale", "observing_time_yr")


def threshold_for(card: Card, wanted: Variant) -> float | None:
    """Return the threshold that is wanted of one run, or None if the run keeps its own.

    Args:
        card: The run's card, which says whether it takes a false-alarm rate or an SNR.
        wanted: The options.
    """
    if card.threshold_range is None:
        return None
    return getattr(wanted, card.threshold_range.option)


def require_in_card(card: Card, entry: str, option: str) -> None:
    """Raise an error unless a run can give SNRs, and its card has an entry that an option needs.

    Args:
        card: The run's card. One that an earlier release wrote may lack the entry.
        entry: The name of the card's field, such as "snr_scale".
        option: The name of the option, which the error blames.
    """
    if "averaged" not in card.graphs:
        message = f'{card.name} cannot give SNRs, as its P need not fall with distance; train it with kind = "reach"'
        raise InvalidInputError(message, field=option)
    if getattr(card, entry) is None:
        message = f"{card.name} has no {entry} in its card; train it again, or add one to its card.json"
        raise InvalidInputError(message, field=option)


def lowest_snr(card: Card, wanted: Variant) -> float:
    """Return roughly the network SNR of a run's faintest detections.

    Args:
        card: The run's card, which must have an `snr_scale`.
        wanted: The options. An `snr_threshold` or a `min_snr` moves the answer.
    """
    assert card.snr_scale is not None
    snr = median(card.snr_scale.snrs)
    threshold_range = card.threshold_range
    if wanted.snr_threshold and threshold_range and threshold_range.option == "snr_threshold":
        snr *= wanted.snr_threshold / threshold_range.own
    return max(snr, wanted.min_snr or 0)


def check_variant(name: str, cards: Sequence[Card], wanted: Variant) -> list[Note]:
    """Raise an error if a model cannot honour some options.

    Args:
        name: The name of the run or of the sum.
        cards: The card of each of its runs.
        wanted: The options.

    Returns:
        The notes that belong with every answer under these options.
    """
    for option in _OPTIONS_OF_ONE_RUN:
        if len(cards) > 1 and getattr(wanted, option) is not None:
            message = f"applies to one run, and {name} is a sum; ask for each run by itself, and add up the results"
            raise InvalidInputError(message, field=option)
    for card in cards:
        _check_one_run(card, wanted)
    return _check_thresholds(name, cards, wanted) + _scaled_range_notes(cards[0], wanted)


def _scaled_range_notes(card: Card, wanted: Variant) -> list[Note]:
    """Return a note if a run that real injections support is given a range at which none were made."""
    if wanted.range_scale in (None, 1) or not card.supported:
        return []
    message = (
        f"{card.name} is scaled to {wanted.range_scale:g} times its range, where no real injection supports it. "
        "model_error leaves out any change in the shape of the noise curves, in the downtime or in the searches."
    )
    return [note("range_scaled", message)]


def _check_thresholds(name: str, cards: Sequence[Card], wanted: Variant) -> list[Note]:
    """Raise an error if no run takes a wanted threshold. Return a note on any runs that keep their own."""
    threshold_options = [option for option in _THRESHOLD_OPTIONS if getattr(wanted, option) is not None]
    if not threshold_options:
        return []
    for option in threshold_options:
        _require_a_run_that_takes(option, name, cards)
    unmoved_runs = [card.name for card in cards if threshold_for(card, wanted) is None]
    message = f"These runs do not take {threshold_options[0]}, and keep their own threshold"
    return listing_note("threshold_kept", message, unmoved_runs)


def _check_one_run(card: Card, wanted: Variant) -> None:
    """Raise an error if a run cannot honour the wanted draw, min_snr, range_scale or value of its threshold."""
    if (wanted.model_draw or 0) > card.draws:
        if card.draws:
            message = f"{card.name} has draws from 1 to {card.draws}"
        else:
            message = f"{card.name} has no draws, as it has no model_error; leave it out"
        raise InvalidInputError(message, field="model_draw")

    if wanted.min_snr is not None:
        require_in_card(card, "snr_scale", "min_snr")

    if wanted.range_scale is not None and "averaged" not in card.graphs:
        message = f'{card.name} cannot be scaled, as its P need not fall with distance; train it with kind = "reach"'
        raise InvalidInputError(message, field="range_scale")

    threshold = threshold_for(card, wanted)
    allowed = card.threshold_range
    if allowed and threshold is not None and not allowed.lowest <= threshold <= allowed.highest:
        raise InvalidInputError(f"{card.name} takes a {allowed}, not {threshold:g}", field=allowed.option)


def _require_a_run_that_takes(option: ThresholdName, name: str, cards: Sequence[Card]) -> None:
    """Raise an error if this kind of threshold would move none of a model's runs."""
    ranges = [card.threshold_range for card in cards if card.threshold_range]
    if any(threshold_range.option == option for threshold_range in ranges):
        return
    if ranges:
        choices = dict.fromkeys(f"a {threshold_range}" for threshold_range in ranges)
        advice = f"it takes {' or '.join(choices)}"
    else:
        advice = "its threshold is fixed, so leave the option out"
    raise InvalidInputError(f"no run of {name} can honour this; {advice}", field=option)


def varied_identity(identity: Answer, wanted: Variant) -> Answer:
    """Return a model's identity with the options added. The checksum stays the card's, so that it can be looked up.

    Args:
        identity: The identity of the model as it is stored.
        wanted: The options. Those that are None are left out.
    """
    options = {option: value for option, value in asdict(wanted).items() if value is not None}
    return Answer(identity | options)
