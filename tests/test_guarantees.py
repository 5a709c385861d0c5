"""The paper's theorem on random networks. `--networks 1000` tries that many."""

import pytest
from random_networks import random_scenario

import pmpc


def test_no_guarantee_breaks_at_a_short_enough_step(network_seed):
    """Only the band needs the theorem's "sufficiently small T". The rest must hold at each step."""
    scenario = random_scenario(network_seed)
    for step_s in (0.005, 0.001, 0.00025):
        result = pmpc.run(scenario.replace({"control.step_s": step_s}), uncontrolled=False)
        audit = result.audit.set_index("check")
        assert result.summary["status"] == "complete"
        assert "broken" not in set(audit.status.drop("band is invariant")), audit.to_string()
        if audit.status["band is invariant"] != "broken":
            break
    assert audit.status["band is invariant"] != "broken", audit.detail["band is invariant"]


@pytest.mark.slow
def test_the_random_networks_put_every_guarantee_to_the_test():
    results = [pmpc.run(random_scenario(seed), uncontrolled=False) for seed in range(40)]
    active = [result for result in results if result.summary["peak_mw"] > 0]
    held = {check for r in active for check in r.audit.check[r.audit.status == "held"]}
    assert len(active) > len(results) / 2
    assert held == set(results[0].audit.check)
