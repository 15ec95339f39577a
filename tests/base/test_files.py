"""Replacing a file changes nothing but its contents, and any text can be stored."""

import stat
from dataclasses import replace

import pytest

import jaxccsi as cs
from jaxccsi.base.files import replacing
from tests import rod


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_permissions_and_its_link(tmp_path, mode):
    (tmp_path / "store").mkdir()
    (target := tmp_path / "store/data").write_text("old")
    target.chmod(mode)
    (link := tmp_path / "link").symlink_to(target)
    with replacing(link, overwrite=True) as scratch:
        scratch.write_text("new")
        assert stat.S_IMODE(scratch.stat().st_mode) & ~mode == 0
    assert link.is_symlink() and target.read_text() == "new"
    assert stat.S_IMODE(target.stat().st_mode) == mode


def test_a_text_that_no_file_can_hold_is_escaped(problem, tmp_path):
    odd, result = "a\0b\udc80", rod.invert(problem, cs.cc_csi(), 40, assess=True)
    assessment = replace(result.assessment, doubts=(odd,), warnings=(odd,))
    texts = {"settings": {"input": odd, odd: 1}, "notes": (odd,), "stop_reason": odd}
    result = replace(result, history={odd: result.cost}, assessment=assessment, **texts)
    for suffix in ("nc", "mat", "vti"):
        result.save(tmp_path / f"result.{suffix}")
    again = cs.load(tmp_path / "result.nc")
    assert again.notes == again.assessment.doubts == (odd,)
    assert again.settings["input"] == next(iter(again.history)) == r"a\x00b\udc80"
    scenes = cs.Dataset(rod.GRID, [rod.data()], images={odd: result.contrast[None]})
    scenes.save(tmp_path / "set.nc")
    assert list(cs.Dataset.load(tmp_path / "set.nc").images) == [odd]
