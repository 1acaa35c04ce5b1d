"""Text that runs on, or claims too much, is refused under a cap on memory and time."""

import gzip
import json
import subprocess
import sys

import pytest

from support.checks import assert_names
from support.layouts import cells, save, write_triplet

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the caps"),
    pytest.mark.xdist_group("text_limits"),
]
TABLE = b"gene,cell1,cell2\nACTB,1,2\nCD3E,3,4\n"
BANNER = b"%%MatrixMarket matrix coordinate integer general\n"
MATRIX = BANNER + b"60 80 5\n"
# Each case has a file, its start, what then repeats for 10 GB, and what the refusal names.
CASES = {
    "a table's line": ("t.csv.gz", b"gene,", b"a", "250,000,000 characters"),
    "a list's line": ("barcodes.tsv.gz", b"", b"A", "250,000,000 characters"),
    "a matrix's line": ("matrix.mtx.gz", MATRIX, b"1", "250,000,000 characters"),
    "columns": ("t.csv.gz", TABLE + b"a" + b",1" * 10**7 + b",1\n", b"", "10,000,000 columns"),
    "empty lines": ("t.csv.gz", TABLE, b",,\n", "5,000,000 empty lines"),
    "rows": ("t.csv.gz", TABLE, b"g,1,1\n", "100,000 times"),
    "remarks": ("t.csv.gz", b"", b"## remark\n", "100,000 times"),
    "unpacking": ("t.csv.gz", TABLE, b" " * 2**16 + b"\n", "500 times"),
    "names": ("barcodes.tsv.gz", b"", b"".join(b"c%d\n" % k for k in range(999)), "more names"),
    "entries": ("matrix.mtx.gz", MATRIX, b"1 1 1\n", "announces 5"),
    "dense": (
        "matrix.mtx.gz",
        MATRIX.replace(b"coordinate", b"array")[:-3] + b"\n",
        b"1\n",
        "1,000",
    ),
    "padding": ("matrix.mtx.gz", MATRIX, b"\n", "1,000 characters"),
    "comments": ("matrix.mtx.gz", BANNER, b"% comment\n", "does not start"),
    "shape": ("matrix.mtx.gz", BANNER + b"60 2000000000 5\n", b"1 1 1\n", "1,000,000,000 rows"),
    "claim": ("matrix.mtx.gz", BANNER + b"60 80 2000000000\n", b"1 1 1\n", "60 rows and 80"),
}
# One process reads them all, since importing takes longer than refusing.
CAPPED = """
import json, resource, signal, sys, psutil, dsscanpy as ds
said = []
psutil.Process().cpu_affinity(psutil.Process().cpu_affinity()[:2])  # threads count in the cap
ds.read(sys.argv[1])
cap = psutil.Process().memory_info().vms + (1 << 30)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[2:]:
    signal.setitimer(signal.ITIMER_PROF, 15)
    try:
        said.append(repr(ds.read(path)))
    except Exception as error:
        said.append(f"{type(error).__name__}: {error}")
print(json.dumps(said))
"""


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    root, paths = tmp_path_factory.mktemp("limits"), []
    for k, (name, start, unit, _) in enumerate(CASES.values()):
        folder = write_triplet(cells(), root / str(k))
        (folder / name.removesuffix(".gz")).unlink(missing_ok=True)
        endless = gzip.compress(unit * (2**22 // max(1, len(unit)))) * 2500
        save(folder / "packed", gzip.compress(start) + endless).rename(folder / name)
        paths.append(folder / name if name == "t.csv.gz" else folder)
    command = [sys.executable, "-c", CAPPED, write_triplet(cells(), root / "sound"), *paths]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=300)
    assert done.returncode == 0, done.stderr
    return dict(zip(CASES, json.loads(done.stdout), strict=True))


@pytest.mark.parametrize("case", CASES)
def test_the_refusal_names_the_limit(refusals, case):
    assert_names(refusals[case], ["UnreadableFileError", CASES[case][-1]])
