"""Download the public data behind o3, check it, and set the test rows aside."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pooch

from gwpdet.errors import GwpdetError
from gwpdet.files import written_whole

GITHUB = "https://raw.githubusercontent.com"
ALL_FOUND, TRAINING_ROWS, TEST_ROWS = "o3_bbh_all.h5", "o3_bbh_found.h5", "o3_bbh_test.h5"
_TEST_EVERY = 5


@dataclass(frozen=True)
class PublicFile:
    name: str  # in the data folder
    source: str  # owner/repository/commit/path
    sha256: str


def _from(folder: str, source: str, checksums: dict[str, str]) -> list[PublicFile]:
    return [PublicFile(f"{folder}/{name}", f"{source}/{name}", checksum) for name, checksum in checksums.items()]


FILES = [
    PublicFile(
        ALL_FOUND,
        "mdmould/ml-gw-pop/2059290cb6702dcb8d23f3ed6ff9866e877c624f/data/vt.h5",
        "5cbf5099994cf66bffb37178727ed1aa5a1ca66c2fd86fd23a5c7e799dbf8a28",
    ),
    PublicFile(
        "gwtc3_bbh_posteriors.nc",
        "FarrOutLab/GWInferno/fe1806c4841dfc463e13dcca790ebba6b34c588d/"
        "tests/data/xarray_GWTC3_BBH_69evs_downsampled_1000samps_nospin.h5",
        "6e7b606f030ab9d16d0bc5358537c12f336c245b823d152cf38b5585c0709a7c",
    ),
    *_from(
        "noise",
        "CosmoStatGW/gwfast/136800e54bd48a3bce5a406c44fd5a53edf4464c/psds/LVC_O1O2O3",
        {
            "H1_asd-1262197260.txt": ("4e3f589db6ee8d1b2453f24d10cd6d2f89fa2e0e7f3f5f904582891f80127578"),
            "L1_asd-1262141640.txt": ("17149ba188c6831e2b1a78f7e0286896f9250904b2026deb72801566d0323128"),
            "O3-H1-C01_CLEAN_SUB60HZ-1251752040.0_sensitivity_strain_asd.txt": (
                "8977686a2a93d70bfc3c0c316deb9a1fa1a362ec4f17232798ff9c2d24baa2d6"
            ),
            "O3-L1-C01_CLEAN_SUB60HZ-1240573680.0_sensitivity_strain_asd.txt": (
                "a831e20be3424ee7fb87105f632262d76efca0311ac7e17657f090914322fc6d"
            ),
            "O3-V1_sensitivity_strain_asd.txt": ("96b6b65ced2bbade2c04fb634d5a409f4e3e07c4dc1017c944db8ba81f48c56c"),
            "V1_asd-1265246178.txt": ("264ab3a9bfbb39e220f9d81c407efca703533fdb62a17ded515ee5fca418735c"),
        },
    ),
    *_from(
        "segments",
        "alistair-mcleod/GWSamplegen/ad9e39bcf11b111b70e1597bc5b3b221497001d7/GWSamplegen/segments",
        {
            "H1_O3a.txt": ("9d601c52b315ac02778ee979f7a8df9c063f9e1cae2a0e740bb80c98e20a7d1c"),
            "H1_O3b.txt": ("02f6b20a0b28d640738a7fd6cbda6f0e6ed4d839fea1e6259ec77e4ebc1b45dc"),
            "L1_O3a.txt": ("9348781053df7efcefd9e87daca5b72415019bade812ea13d1ef0290a74d1dd4"),
            "L1_O3b.txt": ("12e5a06af8a84fa8baedff09c9498969549fe7990d52e631e216caecc0138db1"),
            "V1_O3.txt": ("acbd9155c27c3da33c34db69771b682ac33fa8dd9b74043186b43e63fe6d0963"),
            "V1_O3a.txt": ("595bc5336e77cc3173924bfb98adb0103b8e69ad2d6746fd5a080b5661bd2286"),
        },
    ),
    *_from(
        "published",
        "tcallister/pdet/37feeefec1f18812f24042723b6ac6c04de758c6/trained_weights",
        {
            "weights_HLV_O3.hdf5": "1f61756fdbd146fe106b3992f43b54393c15918593ebaa38d2a91c4f1996c903",
            "scaler_HLV_O3.json": "90f2f5b9a9b0996853f7eeb4159b9b04dc00c4029d699ee38c6c6de5818a3a85",
        },
    ),
]


def fetch(folder: Path, base_url: str = GITHUB, files: list[PublicFile] = FILES) -> None:
    """Files that are already there, and whole, are not downloaded again."""
    for file in files:
        path, url = folder / file.name, f"{base_url.rstrip('/')}/{file.source}"
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            pooch.retrieve(url, f"sha256:{file.sha256}", path.name, path.parent)
        except (OSError, ValueError) as error:
            raise GwpdetError(f"could not fetch {file.name}: {error}") from None
    set_test_rows_aside(folder)


def set_test_rows_aside(folder: Path) -> None:
    with h5py.File(folder / ALL_FOUND) as source:
        columns = {name: np.asarray(source[name]) for name in source}
    generated = int(columns.pop("total").item())
    time = columns.pop("time")
    is_test = np.arange(len(columns["prior"])) % _TEST_EVERY == _TEST_EVERY - 1
    for name, rows, share in ((TRAINING_ROWS, ~is_test, 1 - 1 / _TEST_EVERY), (TEST_ROWS, is_test, 1 / _TEST_EVERY)):
        with written_whole(folder / name) as draft, h5py.File(draft, "w") as file:
            file.update({column: values[rows] for column, values in columns.items()})
            file.update(total=[round(generated * share)], time=time.reshape(1))
