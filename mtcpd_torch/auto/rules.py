"""The numbers of the search and of the filter for clusters, which both back ends read.

They were set with benchmarks/accuracy.py. Their types say what each one means.
"""

from mtcpd_torch.kernels.clusters import Shrinkage
from mtcpd_torch.kernels.pursuit import Lobes, Rules

LOBES = Lobes(
    per_cell=3,
    apart=2.0,
    lower=0.25,
    doubt=0.3,
    stands_out=0.55,
    split=0.75,
    offset=0.5,
    ridge=0.02,
    focused_cells=12,
    peak_weight=0.7,
    focus_gain=1.3,
    focus_cost=4.5,
    depth=0.05,
    curved=5.0,  # chance gains that much 1 time in 1000
)

RULES = Rules(
    trusted=1.5,
    uniform=0.5,
    richness=0.7,
    delay_spreads=0.5,
    per_round=24,
    on_grid=0.5,
    nearly=0.9,
    depth=0.01,
    lingering=0.6,
    worthwhile=0.04,
    max_step=0.9,
    ridge=0.1,
    outside=8.0,
    live=0.65,
    reach=5,
    second_reach=96,
    weak=100.0,
    rounds=32,
    refit=True,
    prior=True,
    fixed=False,
    lobes=LOBES,
)

SHRINKAGE = Shrinkage(
    shrink=True,
    odds=0.3,
    fitted_noise=2.0,
    unshrunk=5.0,
    spread_share=0.1,
    spread_most=25.0,
    least=1e-4,
    pooling=4.0,
    pooled_prior=0.3,
    plain=300.0,
    missed=0.6,
)
