"""Every tuning number of the planner. None affects whether a plan is valid or a bound holds.

Work is counted in *searches* for one chain's route. A *hop* is what one link costs a chain, and
the *cost scale* is `Problem.cost_scale`. These are named tuples so that compiled code can read
them. It does so when it is compiled, so an edit of this file compiles the planner again.
"""

from typing import NamedTuple


class SizeLimits(NamedTuple):
    """The most entries in a table. Beyond them, the planner is slower or its bound weaker."""

    lattice_moves: int = 16_000_000
    """Over all stored orders. Further chains work theirs out in each search."""
    distances: int = 40_000_000
    """Chains' ends times nodes. Further chains search the whole network."""
    cells: int = 2_000_000
    """Steps times nodes. Beyond it, constraint (14) is left out."""
    route_arcs: tuple[int, int] = 2_000_000, 64
    """Chains times the longest route, and the length that is allowed all the same."""
    warm_starts: int = 10_000_000
    """Over the open branch nodes. Further ones start from the root's solution."""
    open_decisions: int = 20_000_000
    """Over the open branch nodes. Then branching ends."""


class RunParams(NamedTuple):
    """When a run stops, and how each thread's work is divided."""

    poll: float = 0.01
    """Seconds between looks at the budget."""
    iteration: tuple[int, int] = 40, 1500
    """Searches between the threads' exchanges: for each chain, and at most, if that is one each."""
    min_patience: int = 300
    """Searches that a run always gets, for each of chains times (chains + sites)."""
    patience: int = 3
    """It ends after those, plus this multiple of the work that it had done at its last progress."""
    progress: float = 0.99
    """The share of itself that the gap must fall to, to count as progress."""
    reserve_per_reading: float = 2.5
    """Seconds kept back to write the plan, for each one spent reading the problem."""
    reserve_per_rejection: float = 0.001
    """Seconds kept back to explain each rejected chain."""
    reserve_to_stop: tuple[float, float, float] = 0.02, 0.015, 0.3
    """For the threads to stop: seconds, plus a share of the budget, up to so many seconds."""
    repair_share: float = 0.25
    """The share of the time that is kept for `repair`, where a problem needs it."""
    improving_share: float = 0.9
    """The share of what is then left that `repair` may use. Explaining rejections has the rest."""
    max_reserve: float = 0.4
    """The share of the budget that may be kept back in all."""
    explained: int = 20
    """Rejections that are still given an exact reason after Ctrl-C."""
    instance_search_weight: float = 3.0
    """Of Gibbs sampling or the location search on the improving thread, where LNS has 1."""
    reheating_weight: float = 2.0
    """On the same thread."""
    spare_weight: float = 0.25
    """Of each search for plans on the bounding thread, where the root relaxation has 1."""
    configuration_weight: float = 2.0
    """Of the configuration bound, at first."""
    leading_weight: float = 4.0
    """The same while it leads."""
    lagging_weight: float = 0.1
    """The same while it does not."""
    configuration_lead: float = 0.02
    """It leads while it beats both its last value and the tree by this share of the gap."""
    young_tree: int = 10
    """Branch nodes for which a tree has a weight of 1."""
    tree_weight: tuple[float, float, float] = 8.0, 0.03, 2.0
    """After that: a factor on the squared share of the gap that it closed, and the range."""
    idle_weight: float = 1e-3
    """Of a finished tree, which only watches for a plan that rejects less."""


class Effort(NamedTuple):
    """What one call counts as: so many searches, and one more for so many units of its size."""

    searches: int
    units: int

    def of(self, size: float) -> float:
        return self.searches + size / self.units


class WorkParams(NamedTuple):
    """What other work counts as."""

    master: Effort = Effort(60, 4000)
    """A round of column generation, in matrix entries times passes."""
    rounding: Effort = Effort(30, 4)
    """Rounding to a plan, in chains."""
    messages: Effort = Effort(50, 500)
    """A sweep of message passing, in messages."""
    configurations_per_message: int = 8
    """Those that a chain-node pair reads in the time of one message."""
    gibbs: Effort = Effort(2, 6)
    """A Gibbs sweep, in chain-node pairs."""
    location: Effort = Effort(2, 20_000)
    """A temperature of the location search, in additions."""
    path_tree: int = 100
    """Searches for growing one chain's path tree."""
    first_messages: int = 20
    """Searches for setting its first messages."""


class SearchParams(NamedTuple):
    """The search for one chain's route."""

    greedy_work_limit: int = 20_000
    """The search's own work limit, when a plan is built. Lower gives up on hard chains sooner."""
    pricing_work_limit: int = 50_000
    """The same in pricing, where giving up weakens the bound."""
    lns_work_limit: int = 2_000
    """The same in an LNS move, where giving up loses only that move."""
    min_detour: float = 0.5
    """In hops: the least detour that the first subgraph allows."""
    lns_detour: float = 1.3
    """In hops: what the first subgraph of an LNS move allows beyond the chain's old route."""
    widening: float = 2.5
    """The factor on the detour when a subgraph has no route. Higher makes fewer, larger tries."""


class MasterParams(NamedTuple):
    """Column generation. A `(rounds, tolerance)` ends a solve after so many rounds, or once the
    estimated error of its bound is below that share of the gap."""

    first_root: tuple[int, float] = 25, 0.01
    """The root, before the first dive."""
    root: tuple[int, float] = 300, 0.003
    """The root, after it."""
    rejection_root: tuple[int, float] = 100, 0.01
    """The root of the rejection bound."""
    prices_only: tuple[int, float] = 25, 2e-4
    """A solve for prices alone. Its tolerance is a share of the cost."""
    rejection_price: float = 3.0
    """In such a solve: what rejecting 1 Mbit/s costs, as a multiple of carrying it."""
    branch_node: tuple[tuple[int, float, float], ...] = (12, 0.1, 0.02), (60, 1e-3, 1e-6)
    """Each with its integrality tolerance. The next is tried if nothing can be branched on."""
    idle_rounds: int = 3
    """A column that has had no share for so long is dropped."""
    round_entries: int = 300_000
    """Matrix entries that a round's passes may visit."""
    pass_entries: int = 100
    """What a pass costs anyway, in entries."""
    passes: tuple[int, int] = 20, 300
    """The range of the passes in a round."""
    first_penalty: float = 0.1
    """In cost scales. Higher meets the rows sooner than it lowers the cost."""
    min_penalty: float = 0.02
    """In cost scales."""
    max_penalty: float = 1e6
    """In cost scales."""
    rise_ratio: float = 3.0
    """The penalty rises if infeasibility is this many times the suboptimality."""
    rise_factor: float = 1.4
    """By how much."""
    fall_ratio: float = 10.0
    """It falls if suboptimality is this many times the infeasibility."""
    fall_factor: float = 1.2
    """By how much."""
    max_arc_penalty: int = 10
    """The most by which an arc's penalty exceeds a cell's, as a factor for each chain."""
    node_penalty: float = 0.02
    """As a share of a site's. Counts move one at a time, so under more they could not swap."""
    newton_steps: int = 30
    """The most steps of a line search."""
    newton_tolerance: float = 1e-4
    """The relative change that ends it."""


class DivingParams(NamedTuple):
    """Diving, and the LNS that polishes its plan."""

    root_batch: float = 0.2
    """The share of the fractional counts that a dive from the root fixes at once."""
    tree_batch: float = 0.1
    """The same for a dive from a branch node."""
    min_fraction: float = 0.7
    """A count waits if its fraction is below this share of the largest."""
    jitter: float = 0.1
    """The most that is added at random to a fraction, so that dives differ."""
    solve: tuple[int, float] = 3, 0.1
    """Rounds after each batch, and the error in cost scales that ends them."""
    integrality: float = 5e-3
    """A count this near to a whole number is taken as one."""
    schedule: tuple[int, int] = 10, 25
    """The first branch node that starts a dive, and the nodes until the next."""
    polish: tuple[int, float] = 15, 0.3
    """Searches for each chain, and the factor on the temperature."""


class AnnealingParams(NamedTuple):
    """The schedule of simulated annealing in LNS. A cycle cools linearly."""

    first_cycle: float = 2.0
    """Its length in iterations."""
    growth: float = 2.0
    """The factor on the length of each further cycle."""
    last_cycle: float = 0.98
    """The share of the time left that the last cycle takes."""
    start_temperature: tuple[float, float] = 0.15, 0.3
    """The higher of so many cost scales, and this share of the gap for each chain, up to a hop."""
    end_temperature: float = 0.03
    """As a share of that."""
    bandwidth_temperature: float = 0.1
    """For rejected bandwidth: in mean chains, at a temperature of one cost scale or more."""
    dual_share: float = 0.5
    """Of the duals, in the objective at a cycle's start. The rest only guides the searches."""
    rejection_guide: float = 3.0
    """What rejection costs in guiding prices, as a multiple of the mean cost of 1 Mbit/s."""
    reheating_chains: int = 40
    """The most chains for which reheating runs."""
    reheating: tuple[int, int, int] = 15, 2, 6
    """A cycle's iterations, and the range of the doublings of its temperature."""
    completion: tuple[int, int, int] = 10, 3, 4
    """On proposed instances: searches for each chain, the growth, and the most cycles."""
    effort_growth: float = 1.15
    """The factor on the length of each further search for instances."""


class MoveParams(NamedTuple):
    """The moves of LNS. Of a *best of n*, higher is greedier. A *skew* is a power of a uniform
    draw, so higher favours small values."""

    instance_share: float = 0.2
    """Of the moves, those that start from an instance."""
    ejection_share: float = 0.3
    """Those that start from a chain that ejects others. The rest remove related chains."""
    keep_instances: float = 0.6
    """The chance that emptied instances stay open, and free, until the move ends."""
    largest_first: float = 0.5
    """The chance that chains are inserted by falling load, and not at random."""
    rejected_seed: tuple[float, int, int] = 0.5, 4, 2000
    """The chance to start from a rejected chain; draws to find one, for each chain and in all."""
    detour_draws: int = 4
    """Otherwise, the draws to find a chain that is on a detour."""
    max_guide: float = 1.5
    """The most that a move multiplies the guiding prices by."""
    guide_slack: float = 1.3
    """How much more of them than its old route a chain's new one may pay."""
    noise: float = 0.5
    """The most that is added to a price, as a share of the temperature."""
    noise_floor: float = 0.2
    """In cost scales: the temperature that noise takes if the real one is lower."""
    noise_skew: int = 3
    """Of a move's noise."""
    ejection_price: float = 0.1
    """In hops: the unit of the price for using what is full."""
    ejection_factor: tuple[float, float, int] = 1e-3, 4.0, 3
    """What a move multiplies that by: the least, the span and the skew."""
    min_ejection: float = 0.5
    """The least further factor for ejecting chains."""
    closing_span: float = 4.0
    """The span of the further factor for closing instances."""
    expected_saving: float = 0.5
    """The share of its detour that a removed chain may shed. Lower abandons moves sooner."""
    attraction: float = 0.3
    """The same for a chain that a new instance may attract."""
    max_attracted: int = 12
    """The most such chains that are tried."""
    attracted_best_of: int = 3
    """Each is the best of n by its detour."""
    related: tuple[float, float, int] = 0.6, 7.0, 2
    """How many chains are removed with the first: the least, the span and the skew."""
    relation: tuple[float, float] = 0.2, 0.5
    """Cumulative chances that they share an arc, or a node. The rest share a site."""
    instance_moves: tuple[float, float, float, float] = 0.2, 0.5, 0.6, 0.7
    """Cumulative chances to open, close, replace, or merge two instances. The rest move one."""
    whole_service: float = 0.4
    """The chance that opening is of all of a chain's functions on one node."""
    swap: float = 0.8
    """The chance that an instance which gave way to a moved one takes its old place."""
    emptiest_in_network: int = 4
    """The instance to close is the best of up to n."""
    emptiest_on_node: int = 3
    """The same on one node."""
    site_bystanders: int = 3
    """Fewer further chains than this are removed from a closing site."""
    nearby_bystanders: int = 4
    """The same from a site nearby."""
    max_closed: int = 4
    """Instances that are closed to find the cores for one."""
    max_removed: int = 250
    """Chains beyond which closing an instance is given up."""
    max_walk: int = 6
    """The most links that an instance moves."""
    walk_stop: float = 0.7
    """Its chance to stop at each usable node."""


class NearbyParams(NamedTuple):
    """The search for a plan that displaces few chains. Prices are in mean costs of one chain."""

    searches: tuple[int, int, int] = 60, 3000, 60_000
    """For each chain, and the range in all."""
    levels: int = 30
    """The temperatures, after each of which the price of displacement is adjusted."""
    temperature: float = 0.3
    """The first, as a share of that price."""
    end_temperature: float = 0.05
    """As a share of that."""
    first_price: float = 0.1
    """Of displacing a chain."""
    min_price: float = 0.02
    """A move that saves less is not worth its disturbance, or its part of a budget."""
    price_step: float = 1.3
    """The factor by which the price rises while too many are displaced, and else falls."""


class ConfigurationParams(NamedTuple):
    """The configuration bound and Gibbs sampling. Temperatures are in hops."""

    functions: tuple[int, int] = 3, 12
    """The range of the functions in use for which they run. Work doubles with each."""
    max_steps: int = 10
    """The same for one chain's steps."""
    max_entries: tuple[int, int] = 250_000, 25_000_000
    """The same for configurations, over all nodes and over all chain-node pairs."""
    max_vertices: int = 160
    """In a path tree. Fewer are faster, and prove less."""
    max_nodes: int = 60
    """Distinct nodes in a path tree."""
    max_detour: float = 5.0
    """In hops. A path tree ends there."""
    temperatures: tuple[float, float, float] = 0.01, 0.005, 0.0003
    """Of projections: at the start of the first annealing, of later ones, and at the end."""
    temperature_factors: tuple[int, int] = 4, 8
    """Those of routes and of configurations, as multiples of that."""
    sweeps: tuple[int, int, int] = 60, 3, 20
    """In the first annealing, their growth, and the sweeps between two bounds."""
    momentum: float = 0.5
    """The share of a sweep's change that is made again before the next. At 0.8 the duals swing."""
    site_step: tuple[float, float] = 0.5, 1e-3
    """The damping of the sites' duals, and the instances added to both sides of their ratio."""
    gibbs_temperatures: tuple[float, float] = 1.0, 0.1
    """The first and the last."""
    gibbs_sweeps: tuple[int, int] = 5, 150
    """At random before an annealing, and in the first annealing."""
    gibbs_step: float = 0.3
    """In hops: how far a site's dual moves for a whole instance of excess load."""
    gibbs_drift: float = 0.02
    """The share of the way to its node's mean that an unused site's dual goes in a draw."""
    gibbs_detours: tuple[float, float] = 0.5, 2.0
    """In hops: how far past its route a chain looks, and what leaving its path tree adds."""


class LocationParams(NamedTuple):
    """The location search. Temperatures are in the incumbent's cost for each instance."""

    max_types: int = 8
    """The most chain types for which it runs. Each has its own tables."""
    max_nodes: int = 300
    """The same for nodes."""
    temperatures: tuple[float, float, float] = 0.2, 0.04, 0.004
    """At the start, within a factor of 2; where instances have settled; and at the end."""
    levels: tuple[int, int] = 30, 8
    """Temperatures between those, in the first annealing."""
    moves: int = 2
    """At each temperature, for each site."""
    kinds: tuple[float, float] = 0.25, 0.45
    """Cumulative chances to replace an instance, or to do that and swap. The rest only swap."""
    swaps: tuple[float, int, int] = 2.5, 3, 4
    """The span and the skew of further swaps in a move, and the skew towards near nodes."""
    subgradient_steps: int = 14
    """The most steps on the duals."""
    overshoot_decay: float = 0.8
    """The factor on their overshoot after each."""
    overshoot: float = 3.0
    """In temperatures: how far beyond the acceptance threshold the first step aims."""
    refresh_moves: int = 64
    """Moves between steps on the current duals."""
    refresh_overshoot: float = 4.0
    """In temperatures: the most overshoot of such a step."""


LIMITS = SizeLimits()
RUN = RunParams()
WORK = WorkParams()
SEARCH = SearchParams()
MASTER = MasterParams()
DIVING = DivingParams()
ANNEALING = AnnealingParams()
MOVES = MoveParams()
NEARBY = NearbyParams()
CONFIGURATIONS = ConfigurationParams()
LOCATION = LocationParams()
