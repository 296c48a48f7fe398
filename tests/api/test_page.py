from itertools import combinations

import pytest
from selenium.webdriver import Keys

from orchestrator.api.tokens import load_tokens
from orchestrator.formats.generator import generate
from orchestrator.formats.scenario import scenario_to_document
from tests.support.serve.api import HOSTILE_NAMES
from tests.support.serve.browser import running_browser
from tests.support.serve.process import Controller, running_controller
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.stores.failover import Deployment
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def browser():
    with running_browser() as page:
        yield page


@pytest.fixture
def page(browser):
    """The test must leave the page itself, before its controller stops."""
    browser.driver.get_log("browser")
    yield browser
    if browser.driver.current_url != "about:blank":
        browser.leave()


def route_is(page, *nodes):
    wait_for(lambda: page.texts("#details .stop") == list(nodes), what=f"the route {nodes}")
    wait_for(lambda: len(page.texts(".route.current .hop")) == len(nodes) - 1, what="its hops")


def test_a_chain_is_added_rerouted_and_removed_by_keyboard(page, tmp_path):
    with running_controller(TRIANGLE, tmp_path) as controller:
        page.open(controller.api)
        page.press(controller.token, Keys.ENTER)
        page.shows("#summary", "this controller")
        page.tab_to("#open-add")
        page.press(Keys.ENTER, "web", Keys.TAB, "a", Keys.TAB, "c", Keys.TAB, "10")
        page.tab_to("[name=functions-function]")
        page.press("f", Keys.TAB, Keys.ENTER)
        page.tab_to("[name=preview]")
        page.press(Keys.ENTER)
        page.shows(".result", "Added cost20")
        page.shows(".route.proposed")
        assert controller.ask("GET", "/v1/chains") == []

        page.press(Keys.TAB, Keys.ENTER)
        route_is(page, "a", "c")
        assert controller.switches.trace("a", "c").functions == ["firewall"]
        controller.switches.cut("a", "c")
        route_is(page, "a", "b", "c")
        page.shows(".link.down", "a--c: down")
        page.shows("#event-list", "a--c")

        page.tab_to("[data-key=remove]")
        page.press(Keys.ENTER, Keys.TAB, Keys.ENTER)
        page.shows("#chain-list", "No chains")
        assert controller.ask("GET", "/v1/chains") == []
        script = "return performance.getEntriesByType('resource').map((entry) => entry.name)"
        assert all(url.startswith(controller.api) for url in page.driver.execute_script(script))
        assert page.leave() == []


def test_a_chain_has_replies_only_if_symmetric_and_shows_its_packets(page, tmp_path):
    with running_controller(TRIANGLE, tmp_path, counters_every=0.1) as controller:
        page.open(controller.api, controller.token)
        page.click("#open-add")
        page.shows("label:has([name=symmetric])", "Without it, this chain carries no replies")
        page.press("web", Keys.TAB * 3, "10")
        page.click("[name=apply]")
        route_is(page, "a", "c")
        assert controller.switches.trace("a", "c").delivered == ["c"]
        assert controller.switches.trace("c", "a").delivered == []
        page.shows("#details", "Forward1 packet in, 1 deliveredMatch")

        controller.ask("PUT", "/v1/chains/web", {**CHAIN, "functions": [], "symmetric": True})
        for _ in range(2):
            assert controller.switches.trace("c", "a").delivered == ["a"]
        page.shows("#details", "Reverse2 packets in, 2 delivered")
        assert page.leave() == []


def test_a_spread_step_shows_all_its_instances(page, controller):
    controller.add({**CHAIN, "functions": ["firewall"]})
    page.open(controller.api, controller.token)
    page.driver.execute_script("""
        const real = window.fetch;
        window.fetch = async (...request) => {
          const answer = await real(...request);
          const spread = '$&, "instances": [$1, "other"]';
          const text = (await answer.text()).replace(/"instance": ("[^"]*")/, spread);
          return new Response(text, answer);
        };""")
    page.click("#chain-list button")
    page.shows(".step .member", "other")
    assert len(page.texts(".step .member")) == 2
    page.shows(".badge", "firewall ×2")
    assert page.leave() == []


def test_a_reoptimization_is_previewed_with_its_gap_and_then_applied(page, controller):
    controller.add(CHAIN)
    for method in "PUT", "DELETE":
        controller.ask(method, "/v1/links/a--c/drain")
    page.open(controller.api, controller.token)
    assert page.driver.current_url == f"{controller.api}/"
    for selector in "#open-reoptimize", "[name=reroute]", "[name=preview]":
        page.click(selector)
    page.shows(".result h3, .result .problem", timeout=150)
    assert "Would move 1 chainCost40 → 30Saving10 (25.00%)Proven gap" in page.texts(".result")[0]
    page.click(".result .chip")
    page.shows(".route.former")
    assert controller.ask("GET", "/v1/plan")["cost"]["total"] == 40
    page.click("[name=apply]")
    page.shows(".result", "Moved 1 chain")
    page.shows("#summary", "Cost30Last proven gap")
    assert page.leave() == []


def test_the_partial_order_shows_direct_rules_only(page, controller):
    repeated = ["firewall", "monitor", "firewall"]
    controller.add({**CHAIN, "id": "1", "functions": repeated})
    controller.add({**CHAIN, "id": "2", "source": "b", "order": [["monitor", "firewall"]]})
    controller.add({**CHAIN, "id": "3", "destination": "b", "order": []})
    page.open(controller.api, controller.token)
    page.tab_to("#chain-list button")
    rules = [["firewall before monitor, monitor before firewall"], ["monitor before firewall"], []]
    for id, expected in enumerate(rules, 1):
        page.press(Keys.ENTER, Keys.DOWN)
        page.shows("#details h2", str(id))
        assert page.each(".order svg", "e.ariaLabel") == expected
    assert page.texts("#details .chip") == ["firewall", "monitor"]
    assert page.leave() == []


def test_a_refusal_is_shown_in_the_form(page, controller):
    page.open(controller.api, controller.token)
    page.click("#open-add")
    page.press("web", Keys.TAB * 3, "10 MB", Keys.ENTER)
    page.shows(".result .problem", "bandwidth: '10 MB' is ambiguous")
    assert page.each("[aria-invalid]", "e.name") == ["bandwidth"]
    page.press(Keys.ESCAPE)
    assert page.focused("#open-add")
    page.leave()


def test_a_function_that_was_chosen_but_not_added_is_never_left_out_silently(page, controller):
    page.open(controller.api, controller.token)
    page.click("#open-add")
    page.press("web", Keys.TAB * 3, "10", Keys.TAB * 2, "f")
    page.click("[name=apply]")
    assert page.focused("[name=functions-function]:invalid")
    page.press(Keys.TAB, Keys.ENTER)
    page.click("[name=apply]")
    route_is(page, "a", "c")
    assert controller.ask("GET", "/v1/chains/web")["functions"] == ["firewall"]
    assert page.leave() == []


def test_a_chain_that_is_down_is_in_the_overview_with_its_reason(page, controller):
    controller.add(CHAIN)
    for node in "abc":
        controller.ask("PUT", f"/v1/nodes/{node}/compute", {"up": False})
    controller.settled("web", "down")
    page.open(controller.api, controller.token)
    page.shows("#details .trouble", "web supply: no ", timeout=20)
    assert len(page.texts(".node .cross")) == 3
    assert page.leave() == []


def test_a_standby_shows_who_leads_and_then_that_it_leads_itself(page, tmp_path):
    with Deployment({**TRIANGLE, "chains": [CHAIN]}, tmp_path, lease=5) as deployment:
        leader = deployment.leader()
        standby = deployment.standby(leader)
        page.open(standby.api, standby.token)
        page.shows("#chain-list", "webactive")
        assert page.each("#summary a, #notice a", "e.href") == [f"{leader.api}/"] * 2
        assert page.each("#open-add", "e.disabled") == [True]
        page.shows("#details", "Every node and link is up")
        leader.stop()
        page.shows("#summary", "this controller")
        assert page.each("#open-add", "e.disabled") == [False]
        assert page.leave() == []


def test_a_wrong_token_is_refused_and_the_read_only_one_offers_no_changes(page, controller):
    controller.add(CHAIN)
    page.open(controller.api)
    page.press("wrong", Keys.ENTER)
    page.shows("#sign-in-problem", "does not know this token")
    page.press(load_tokens(controller.state_dir).read, Keys.ENTER)
    page.click("#chain-list button")
    route_is(page, "a", "c")
    assert page.each("#open-add, #open-reoptimize", "e.disabled") == [True, True]
    assert page.texts(".removal") == []
    page.leave()


def test_awkward_names_stay_text(page, tmp_path):
    names = HOSTILE_NAMES
    link = {"bandwidth": 100, "latency": 1, "cost": 1}
    ends = {"source": names[0], "destination": names[-1]}
    scenario = {
        "functions": {name: {"rate": 100, "cost": 1} for name in names[:2]},
        "nodes": {name: {"cores": 2} for name in names},
        "links": [{"ends": names[i : i + 2], **link} for i in range(len(names) - 1)],
        "chains": [{"id": names[0], "bandwidth": 1, "functions": names[:2], **ends}],
    }
    with running_controller(scenario, tmp_path) as controller:
        page.open(controller.api, controller.token)
        page.click("#chain-list button")
        route_is(page, *names)
        assert page.texts("#details h2") == names[:1]
        assert page.each(".node", "e.dataset.key") == names
        page.click("#find-node")
        page.press("__proto", Keys.ENTER)
        page.shows("#details h2", "__proto__")
        assert page.texts("main img") == []
        assert page.leave() == []

        page.open(controller.api, controller.token)
    page.shows("#notice", "The controller does not answer")


def test_the_map_is_readable_and_can_be_walked_at_200_nodes(page, tmp_path):
    scenario = scenario_to_document(*generate("gabriel/200/0", chains=0))
    with Controller(scenario, None, tmp_path) as controller:
        page.open(controller.start(until="/healthz").api, controller.token)
        box = "['left', 'right', 'top', 'bottom'].map((side) => e.getBoundingClientRect()[side])"
        nodes, names = page.each(".node .track", box), page.each("#map .name", box)
        assert (len(nodes), len(names) > 100) == (200, True)
        assert not any(overlap(*pair) for pair in combinations(nodes + names, 2))

        page.tab_to(".node")
        (start,) = page.each(".node:focus", box)
        page.press(Keys.RIGHT)
        assert page.each(".node:focus", box)[0][0] > start[0]
        (name,) = page.each(".node:focus", "e.dataset.key")
        page.press("+", "+", Keys.ENTER)
        page.shows("#details h2", name)
        assert name in page.texts("#map .name")
        assert page.leave() == []


def overlap(one, other):
    return one[0] < other[1] and other[0] < one[1] and one[2] < other[3] and other[2] < one[3]
