"""A code for a missing value never becomes data, and a real value is not mistaken for one."""

import math
import random

import pytest

import ocfish as oc

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(saved):
    def values(cells, **options):
        path = saved("t,v\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells)))
        return dict(zip(*(part.tolist() for part in oc.read_series(path, **options)), strict=True))

    return values


@pytest.mark.parametrize(
    ("code", "others"),
    [
        *((code, (0.3, -1.5)) for code in (-9.9, -99, -99.9, -99.99, -999, -999.9, -9999, -32768, -1e34)),
        *((code, (24.1, 28.6)) for code in (-9, -99, 99.9, 99.99, 999, 9999, 1e20, 9.96921e36, -99.900002)),
        (-99, (100, 50_000)),
        (-99, (-35, 30)),
        (-999, (200, 900)),
    ],
)
def test_a_code_is_refused_until_it_is_named(read, code, others):
    cells = [others[0], code, others[1]]
    with pytest.raises(oc.ModelError, match=r"row 3, column 2.*missing="):
        read(cells)
    with pytest.warns(UserWarning, match="left out, in row 3") as caught:
        assert read(cells, missing=code) == {0: others[0], 2: others[1]}
    assert caught[0].filename == __file__
    assert read(cells, missing=[])[1] == code


@pytest.mark.parametrize(
    "cells",
    [(-120, -99, -80), (-100, -99, -100), (-60, -99, 150), (850, 999, 1200), (0, 99, 0), (1e19, 1e20, 1e21)],
)
def test_a_value_among_its_like(read, cells):
    assert tuple(read(cells).values()) == cells


@pytest.mark.parametrize("cells", [(50, -99, 120, 30), (20, 99, 25)])
def test_a_doubtful_value_is_read_with_a_warning(read, cells):
    with pytest.warns(UserWarning, match="row 3, column 2.*read as a value"):
        assert tuple(read(cells).values()) == cells


def test_one_code_does_not_hide_another(read):
    with pytest.raises(oc.ModelError, match=r"row 4.*missing=-999"):
        read([1, -99.9, -999, 2], missing=-99.9)
    with pytest.raises(oc.ModelError, match=r"row 4.*missing='NA'"):
        read([1, -99.9, "", 2], missing=-99.9)
    with pytest.warns(UserWarning, match="4 missing values"):
        assert read([1, "-99.90", "", "NA", "***", 2], missing=["-99.9", math.nan, "***"]) == {0: 1, 5: 2}


@pytest.mark.parametrize("missing", [True, {"a": 1}.items(), object()])
def test_a_bad_option(read, missing):
    with pytest.raises(oc.ModelError, match="missing takes"):
        read([1, 2], missing=missing)


def test_nothing_left(read):
    with pytest.raises(oc.ModelError, match="fewer than two"):
        read([-999, 1, -999], missing=-999)


@pytest.mark.parametrize("seed", range(40))
def test_a_gap_is_refused_if_it_would_be_used_and_is_never_bridged(read, seed):
    pick = random.Random(seed)
    cells, gap = [round(pick.gauss(20, 2), 2) for _ in range(10)], pick.randrange(10)
    cells[gap] = pick.choice(["", "NA", -99.99, -999, "n.d."])
    origin, horizon, kind = pick.randrange(8) / 2, pick.randrange(2, 9) / 2, pick.choice(["linear", "step"])
    last = (math.ceil if kind == "linear" else math.floor)(origin + horizon)
    options = {"origin": origin, "horizon": horizon, "kind": kind}
    if math.floor(origin) <= gap <= last:
        with pytest.raises(oc.ModelError, match=f"row {gap + 2}, column 2"):
            read(cells, **options)
    else:
        kept = range(gap + 1, 10) if gap < origin else range(gap)
        assert read(cells, **options) == {t - origin: cells[t] for t in kept}
