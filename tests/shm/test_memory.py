"""A real cell's page faults and memory."""

from support.runs import started

from benchmarks import memory


def test_no_real_time_process_has_a_page_fault_once_the_arm_is_enabled(tmp_path):
    (tmp_path / "cell.toml").write_text(memory.CELL)
    with started("serve", "cell.toml", cwd=tmp_path) as (master, cell):
        before = memory.page_faults(master.pid)
        memory.tour(cell, master.pid)
        faults = memory.page_faults(master.pid) - before
    assert all(before[name] for name in memory.REAL_TIME)
    assert {name: faults[name] for name in memory.REAL_TIME if faults[name]} == {}
