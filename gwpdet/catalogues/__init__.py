"""A simulation's binaries: their histories, their sensitive volumes and their totals.

A request enters at `volumes.py`, and passes through the other modules in this order:

    history.py           the merger rate ψ(z), from an evolution or from star formation and delay times
    source_rows.py       the table, validated, with its weights, delay times and metallicities
    blocks.py            the VT of a few thousand rows at a time, from the next three
    shell_grid.py        shells of redshift out to each binary's horizon
    shells.py            the detections in those shells
    volume_draws.py      how VT moves in the model's draws, which gives model_error
    cells.py             each row's VT, shared among a grid's cells
    partial_sums.py      sums that add up over the parts of a table
    totals.py            the totals that follow from those sums, after `sampling_check.py` has checked the metallicities

`merger_list.py` answers for a table whose rows have their own redshifts. It uses `cells.py` and the last two.
`population.py` makes a catalogue a population that mock detections can be drawn from.
"""
