"""NumPy and JAX give the same number or the same refusal. What JAX traces cannot raise an error, and gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gwpdet import InvalidInputError, ModelError
from gwpdet.binaries.columns import as_columns
from gwpdet.binaries.names import resolve_names
from gwpdet.binaries.validation import validate
from gwpdet.cosmology import cosmology_for
from gwpdet.integrations.jax import JaxEmulator
from gwpdet.integrations.jax.graph import JAX
from gwpdet.integrations.jax.inputs import binaries_and_marks
from gwpdet.network.engine import LoadedGraph
from populations.cases import BASE, POWER_LAW
from support import ANGLE_RANGES, ONE, random_binaries

PLANCK15 = cosmology_for("Planck15")
PAIR = {"mass_1_source": 30.0, "mass_2_source": 25.0}
STARS = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
ROWS = 12
# Each group of names that gives one quantity, and the range of each name.
MASSES = [
    {"mass_1_source": (3, 60), "mass_2_source": (3, 60)},
    {"mass_1_detector": (3, 90), "mass_2_detector": (3, 90)},
    {"chirp_mass_source": (5, 40), "mass_ratio": (0.2, 1.1)},
    {"mass_1_source": (5, 60), "inverse_mass_ratio": (0.9, 4)},
    {"mass_1": (3, 60), "mass_2": (3, 60)},
    {"mass1": (3, 60), "mass2": (3, 60)},
    {"mass_1_source": (28, 32), "mass_2_source": (20, 28), "mass_ratio": (0.6, 1)},
]
DISTANCES = [
    {"redshift": (0.01, 0.5)},
    {"luminosity_distance_mpc": (50, 2000)},
    {"comoving_distance_gpc": (0.1, 1.5)},
    {"luminosity_distance": (0.1, 2)},
    {"z": (0.18, 0.24), "luminosity_distance_gpc": (0.8, 1.3)},
]
SPINS = [
    {},
    {"chi_eff": (-1, 1)},
    {"a_1": (0, 1)},
    {"a_2": (0, 1), "a_1": (0, 1), "cos_tilt_2": (-1, 1)},
    {"spin_2z": (-1, 1)},
    {"a_1": (0, 1), "a_2": (0, 1), "tilt_1": (0, 3.14), "tilt_2": (0, 3.14), "phi_12": (-9, 9)},
    {f"spin{body}{axis}": (-0.7, 0.7) for body in "12" for axis in "xyz"},
    {"chi_1_in_plane": (0, 0.8), "spin_1z": (-0.8, 0.8), "a_2": (0, 1)},
    {"a_1": (0.3, 1), "spin_1z": (-0.6, 0.6)},
    {"chi_eff": (-0.3, 0.3), "chi_a": (-0.3, 0.3), "xi1": (0, 0.5), "xi2": (0, 0.1), "phi_a": (0, 6)},
    {"chi_eff": (-0.3, 0.3), "a_1": (0, 1)},
]
ANGLES = [{}, {"theta_jn": (0, 3.14)}, {"inclination": (0, 3.14), "ra": (0, 6), "dec": (-1.5, 1.5), "psi": (0, 3)}]
HISTORIES = [{}, {}, {"merges_hubble_time": (0, 1)}, {"delay_time_myr": (-1000, 9000)}]
CONVENTIONS = st.sampled_from([None, None, "pdet", "pycbc", "bilby"])


@st.composite
def tables(draw, groups=(MASSES, DISTANCES, SPINS, ANGLES, HISTORIES)):
    """The bodies come in either order, and a few cells are missing, zero or impossible."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    ranges = {name: span for group in groups for name, span in group[rng.integers(len(group))].items()}
    columns = {name: rng.uniform(*span, ROWS).round(0 if "merges" in name else 6) for name, span in ranges.items()}
    for row in range(5):
        columns[rng.choice(list(columns))][row] = rng.choice([np.nan, np.nan, 0, -2, 7, np.inf])
    return columns


def outcome(function):
    try:
        return function()
    except InvalidInputError as refusal:
        return refusal.errors


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def test_the_conversion_is_the_same_for_any_names():
    compared = []

    @given(tables(), CONVENTIONS)
    def check(table, convention):
        def by_numpy():
            columns = as_columns(table)
            return validate(columns, resolve_names(tuple(table), convention), PLANCK15, columns.histories())

        expected = outcome(by_numpy)
        faults = expected if isinstance(expected, list) else expected.faults[:20]
        plain = outcome(lambda: binaries_and_marks(table, PLANCK15, convention)[:2])
        assert (plain if isinstance(plain, list) else []) == faults
        masked = outcome(lambda: binaries_and_marks(jax.tree.map(jnp.asarray, table), PLANCK15, convention)[:2])
        if isinstance(expected, list):
            assert masked == expected or not masked[1].any()
            return
        binaries, possible = masked
        assert np.array_equal(possible, ~expected.invalid)
        for name, column in expected.binaries.columns().items():
            kept = ~expected.invalid & (expected.binaries.a_1 * expected.binaries.a_2 > 0 if "phi" in name else True)
            assert np.asarray(getattr(binaries, name))[kept] == pytest.approx(column[kept], abs=1e-9, nan_ok=True), name
        compared.append(possible.sum())

    check()
    assert sum(compared) > 500


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "model": st.sampled_from(["o2", "o3+o4b", "o4"]),
        "far_threshold": st.sampled_from([0.05, 0.05, 50]),
        "model_draw": st.just(9),
        "cosmology": st.sampled_from(["Planck18", {"H0": 100.0, "Om0": 0.2, "Xi0": 1.5}]),
    },
)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["predict", "sensitive_vt"])
def test_the_jitted_answer_is_the_same_for_any_names_and_options(o3, method):
    compared, is_volume = [], method == "sensitive_vt"
    groups = (MASSES, SPINS, ANGLES[:2], HISTORIES) if is_volume else (MASSES, DISTANCES, SPINS, ANGLES, HISTORIES)

    @settings(max_examples=40)
    @given(tables(groups), CONVENTIONS, OPTIONS)
    def check(table, convention, options):
        if is_volume:
            table.pop("theta_jn", None) if options.get("model") in ("o2", "o3+o4b") else None  # thousands of nodes
            options = options | {"convention": convention} | ({"formation": STARS} if "delay_time_myr" in table else {})
            expected = outcome(lambda: o3.sensitive_vt(table, on_invalid="null", **options).sensitive_vt)
            traced = outcome(lambda: jax.jit(lambda b: JaxEmulator().sensitive_vt(b, **options).sensitive_vt)(table))
        else:
            expected = outcome(lambda: o3.predict(table, on_invalid="null", convention=convention, **options))
            traced = outcome(lambda: jax.jit(lambda b: JaxEmulator(**options).predict(b, convention=convention))(table))
        if isinstance(expected, list):
            assert traced == expected if isinstance(traced, list) else np.isnan(traced).all()
            return
        assert np.asarray(traced) == pytest.approx(expected, rel=1e-3, abs=2e-5, nan_ok=True)
        compared.append(np.isfinite(expected).sum())

    check()
    assert sum(compared) > 60


def test_rows_that_lack_different_angles(o3):
    binaries = random_binaries(128)
    for bit, angle in enumerate(ANGLE_RANGES):
        binaries[angle][np.arange(128) >> bit & 1 > 0] = np.nan
    binaries["mass_2_source"][::3] *= 2
    assert np.asarray(jax.jit(JaxEmulator().predict)(binaries)) == pytest.approx(o3.predict(binaries), abs=1e-5)


@pytest.mark.slow
def test_a_zero_aligned_spin_keeps_its_derivative_in_a_model_with_an_isotropic_graph(o3):
    binary = ONE | {"redshift": 2.0, "a_1": 0.7, "spin_2z": 0.0}
    slope = jax.jit(jax.grad(JaxEmulator("asharp").predict))(jax.tree.map(float, binary))["spin_2z"]
    below, above = o3.predict(binary | {"spin_2z": [-0.005, 0.005]}, model="asharp")
    assert float(slope) == pytest.approx((above - below) / 0.01, rel=0.01)


def test_derivatives_of_an_average_over_tilts_and_at_zero_spin(o3):
    binary, emulator = ONE | {"a_1": 0.7, "spin_2z": 0.0}, JaxEmulator()

    def p(**changes):
        return o3.predict(binary | changes)[0]

    slopes = jax.jit(jax.grad(emulator.predict))(jax.tree.map(float, binary))
    # P changes so little with a_1 that float32's rounding would swamp a smaller step.
    for name, step in (("a_1", 0.02), ("spin_2z", 0.005), ("redshift", 0.005)):
        difference = (p(**{name: binary[name] + step}) - p(**{name: binary[name] - step})) / (2 * step)
        assert float(slopes[name]) == pytest.approx(difference, rel=0.01)
    curvature = jax.jit(jax.grad(jax.grad(lambda a: emulator.predict(binary | {"a_1": a}))))(0.7)
    assert float(curvature) == pytest.approx((p(a_1=0.75) + p(a_1=0.65) - 2 * p()) / 0.05**2, rel=0.02)


@pytest.mark.parametrize(
    ("binary", "options"),
    [
        (PAIR, {"model": "gwtc4"}),
        (PAIR, {"far_threshold": 0.01}),
        ({"mass_1_source": 1.4, "mass_2_source": 50.0, "spin_2z": 0.9}, {}),
    ],
)
def test_a_traced_volume_has_the_calls_options(o3, binary, options):
    traced = jax.jit(lambda columns: JaxEmulator().sensitive_vt(columns, **options).sensitive_vt)(binary)
    assert float(traced) == pytest.approx(o3.sensitive_vt(binary, **options).sensitive_vt[0], rel=1e-3)


def test_a_volume_in_a_traced_cosmology(o3):
    binary, history = PAIR | {"delay_time_gyr": 6.0}, {"formation": STARS}

    def volume(emulator, hubble):
        return emulator.sensitive_vt(binary, cosmology={"H0": hubble, "Om0": 0.3}, **history).sensitive_vt.sum()

    traced = jax.jit(jax.value_and_grad(lambda hubble: volume(JaxEmulator(), hubble)))
    for hubble in (25.0, 110.0):
        difference = (volume(o3, 1.02 * hubble) - volume(o3, 0.98 * hubble)) / (0.04 * hubble)
        assert float(traced(hubble)[0]) == pytest.approx(volume(o3, hubble), rel=1e-3)
        assert float(traced(hubble)[1]) == pytest.approx(difference, rel=0.02)
    assert np.isnan(traced(5.0)[0])
    with pytest.raises(InvalidInputError, match="evolution: cannot be traced"):
        jax.jit(lambda x: JaxEmulator().sensitive_vt(PAIR | {"a_1": x}, evolution={"model": "power_law", "kappa": x}))(
            0.5
        )


@pytest.mark.parametrize(
    "population",
    [
        lambda x: BASE | {"mass": POWER_LAW | {"alpha": x, "pairing": "Joint"}},
        lambda x: BASE | {"mass": POWER_LAW | {"alpha": {"value": x, "slope": 1, "of": "mass_ratio"}}},
        lambda x: BASE | {"mass": POWER_LAW | {"alpha": x, "m1_max": 4}},
        lambda x: BASE | {"mass": POWER_LAW | {"alpha": x, "beta_q": "one"}},
        lambda x: BASE | {"mass": POWER_LAW | {"alhpa": x}},
        lambda x: BASE | {"mass": POWER_LAW | {"alpha": x}, "spin": {"model": "uniform", "a1_max": 2}},
        lambda x: BASE | {"spin": {"model": "gaussian_chi_eff", "mu_chi_eff": x, "sigma_chi_eff": 0.1}},
        lambda x: BASE | {"redshift": {"model": "tabulated", "z": [0, 1], "rate": [1, -x, 2]}},
        lambda x: {"mixture": [BASE | {"weight": -x}, {"weight": 1}]},
    ],
)
def test_what_is_not_traced_in_a_population_is_validated_as_usual(o3, population):
    expected = outcome(lambda: o3.efficiency(population=population(-2.0)))
    traced = outcome(lambda: jax.jit(lambda x: JaxEmulator().efficiency(population=population(x)))(-2.0))
    assert isinstance(expected, list)
    assert [(fault.field, fault.message.partition(", not")[0]) for fault in traced] == [
        (fault.field, fault.message.partition(", not")[0]) for fault in expected
    ]


def test_a_plain_impossible_number_beside_a_traced_one_is_refused():
    with pytest.raises(InvalidInputError, match="a_1, row 0: must be a dimensionless spin"):
        jax.jit(lambda z: JaxEmulator().predict(ONE | {"a_1": 1.5, "redshift": z}))(0.3)


@pytest.mark.parametrize(
    ("operator", "constants", "attributes"),
    [
        ("Pad", [[0, 1, 0, 1]], {"mode": "reflect"}),
        ("Pad", [[0, -1, 0, 0]], {}),
        ("ReduceSum", [[]], {}),
        ("ReduceSum", [], {}),
        ("Squeeze", [[]], {}),
        ("Transpose", [], {}),
        ("Split", [], {"num_outputs": 1}),
        ("Erf", [], {}),
    ],
)
def test_a_form_that_the_engine_lacks_is_refused(operator, constants, attributes):
    tensors = [onnx.numpy_helper.from_array(np.array(c, np.int64), f"c{n}") for n, c in enumerate(constants)]
    node = onnx.helper.make_node(operator, ["x", *(tensor.name for tensor in tensors)], ["y"], **attributes)
    x, y = ([onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None)] for name in "xy")
    graph = onnx.helper.make_model(onnx.helper.make_graph([node], "one", x, y, tensors))
    with pytest.raises(ModelError, match=operator):
        JAX.call(LoadedGraph(graph.SerializeToString()), {"x": jnp.ones((2, 3))})
