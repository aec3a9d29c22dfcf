"""Every class that a saved result or a checkpoint's settings may hold, with its name and its fields' names in files.

The text in this table is the file format, and never changes. The classes are free to:

- A class that moves or is renamed changes only the second argument of its `Layout`.
- An attribute that is renamed gets an entry in `renamed`.
- A new field needs a default, which older files then get. Add its name at the end.
- A field that is dropped, or that changes its meaning, needs `convert`, and `store` if files keep its old form.
"""

from jaxvol import filters, inference, models, priors, results
from jaxvol.batching.layouts import Layout
from jaxvol.core.constraints import Limited, Share
from jaxvol.core.distributions import standardised
from jaxvol.core.distributions.dirichlet import StickBreaking
from jaxvol.core.distributions.skew_t_and_ged import GED, SkewT
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.filters.particle.summaries import Marginal
from jaxvol.forecasting.backtest.covariance import Job, JointAnswers
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import Windows
from jaxvol.forecasting.levels import Levels
from jaxvol.inference.mcmc.protocol import ChainSizes
from jaxvol.inference.mcmc.random_walk import ParameterWalk
from jaxvol.inference.mcmc.storage import PathStore
from jaxvol.inference.multivariate.chains import History, JointChains
from jaxvol.inference.multivariate.estimate import Estimate
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.posterior import Run
from jaxvol.inference.sequential.protocol import LearnerParticle
from jaxvol.inference.sequential.runner import Population, Record
from jaxvol.inference.sequential.sufficient import Sums
from jaxvol.io.exogenous import Exogenous
from jaxvol.io.market import MarketData
from jaxvol.io.panel import Panel
from jaxvol.io.realized import Realized
from jaxvol.models.garch.midas import ShortRun
from jaxvol.models.multivariate.cholesky import CholeskyState
from jaxvol.models.multivariate.factor_state import FactorState
from jaxvol.priors.joint import Relative
from jaxvol.priors.scalar import FromFunction, OnSquare
from jaxvol.results.backtest.proxies import Proxy
from jaxvol.results.fit import Sharing
from jaxvol.results.formats import converters
from jaxvol.results.multivariate.data import JointSample
from jaxvol.results.sample import Sample

_RESULTS = (
    Layout(
        "Backtest", results.Backtest, "methods notes panel windows answers names horizons proxy levels periods realized"
    ),
    Layout("Combined", results.Combined, "members weights notes"),
    Layout("Comparison", results.Comparison, "results log_prior notes"),
    Layout(
        "Filtered",
        results.Filtered,
        "template sample filter each_notes method each_loglik each_ess",
        transient=("_paths",),
    ),
    Layout(
        "Fit",
        results.Fit,
        "template sample filter each_notes before_updates method likelihood free each_vector each_loglik "
        "each_converged each_at_limit each_search_information sharing each_errors each_history",
        transient=("_paths",),
    ),
    Layout(
        "Learned",
        results.Learned,
        "template sample filter each_notes method learner space each_population each_record",
        transient=("_paths",),
    ),
    Layout(
        "Posterior",
        results.Posterior,
        "template sample filter each_notes before_updates free each_draws each_diagnostics each_converged each_run "
        "space",
        transient=("_paths",),
    ),
    Layout(
        "Simulation",
        results.Simulation,
        "returns variance state params volume covariance measures",
        convert=converters.simulation,
    ),
    Layout("MultivariateBacktest", results.MultivariateBacktest, "methods notes portfolio panel answers"),
    Layout(
        "MultivariateFiltered",
        results.MultivariateFiltered,
        "sample notes seed method loglik model particles ess",
        transient=("_paths",),
    ),
    Layout("MultivariateFit", results.MultivariateFit, "sample notes seed method estimate held", transient=("_paths",)),
    Layout(
        "MultivariatePosterior",
        results.MultivariatePosterior,
        "sample notes seed method converged chart sizes chains diagnostics",
        renamed={"_space": "chart"},
        transient=("_paths",),
    ),
)

_DATA = (
    Layout("MarketData", MarketData, "returns prices high low volume notes open close realized measures kind levels"),
    Layout("Panel", Panel, "values index assets market closed has_returns"),
    Layout(
        "Sample",
        Sample,
        "panel series offsets dtype drops x placement realized",
        convert=converters.sample,
        store=converters.store_sample,
    ),
    Layout("Exogenous", Exogenous, "regressors measures releases"),
    Layout("Realized", Realized, "series estimator"),
    Layout("Sharing", Sharing, "is_shared assets"),
    Layout("Proxy", Proxy, "name values is_realized"),
    Layout("Levels", Levels, "risk quantiles"),
    Layout(
        "Answers",
        Answers,
        "variance log_score vectors ess status risk pareto_k interpolated variance_sum realized realized_sum",
    ),
    Layout("Windows", Windows, "asset start estimated known"),
)

_MODELS = (
    Layout("errors.StickBreaking", StickBreaking, "concentration stick spread"),
    Layout("models.SV", models.SV, "mean mu phi sigma errors rho leverage start"),
    Layout("models.RandomWalkSV", models.RandomWalkSV, "mean mu sigma errors rho leverage"),
    Layout("models.JumpSV", models.JumpSV, "mean mu phi sigma errors rho leverage start jump_rate jump_mean jump_sd"),
    Layout("models.SwitchingSV", models.SwitchingSV, "mean mu gap phi sigma switch errors rho leverage"),
    Layout(
        "models.SmoothTransitionSV",
        models.SmoothTransitionSV,
        "mean mu low high shift speed threshold sigma errors rho leverage delay",
    ),
    Layout("models.MultiScaleSV", models.MultiScaleSV, "mean mu phi sigma partial theta errors rho leverage"),
    Layout("models.LongMemorySV", models.LongMemorySV, "mean mu d sigma errors rho leverage"),
    Layout("models.DirichletSV", models.DirichletSV, "mean mu phi sigma errors rho leverage start"),
    Layout("models.VolumeSV", models.VolumeSV, "model m0 m1 unit"),
    Layout("models.GARCH", models.GARCH, "mean omega alpha beta errors startup"),
    Layout("models.ARCH", models.ARCH, "mean omega alpha errors startup"),
    Layout("models.IGARCH", models.IGARCH, "mean omega alpha beta errors startup"),
    Layout("models.EWMA", models.EWMA, "mean decay errors startup"),
    Layout("models.GJR", models.GJR, "mean omega alpha gamma beta errors startup"),
    Layout("models.TGARCH", models.TGARCH, "mean omega alpha gamma beta errors startup"),
    Layout("models.EGARCH", models.EGARCH, "mean omega alpha gamma beta errors startup"),
    Layout("models.APARCH", models.APARCH, "mean omega alpha gamma beta delta errors startup"),
    Layout("models.FIGARCH", models.FIGARCH, "mean omega d phi beta errors truncation startup"),
    Layout("models.GARCHX", models.GARCHX, "model xi"),
    Layout("models.ComponentGARCH", models.ComponentGARCH, "mean omega rho alpha beta phi errors"),
    Layout("models.GARCHMIDAS", models.GARCHMIDAS, "short_run m theta w lags"),
    Layout("models.ShortRun", ShortRun, "mean omega alpha gamma beta errors startup"),
    Layout("models.SwitchingGARCH", models.SwitchingGARCH, "mean omega alpha beta switch errors"),
    Layout("models.HAR", models.HAR, "omega beta beta_down beta_q gamma noise lags logs geometric direct"),
    Layout("models.MEM", models.MEM, "recursion shape"),
    Layout("models.HEAVY", models.HEAVY, "mean omega alpha beta omega_m alpha_m beta_m shape_m errors"),
    Layout("models.RealizedGARCH", models.RealizedGARCH, "mean omega beta gamma xi phi tau noise errors"),
    Layout("models.RealizedEGARCH", models.RealizedEGARCH, "mean omega beta tau gamma xi phi delta noise errors"),
    Layout("models.RealizedSV", models.RealizedSV, "model xi noise"),
    Layout("models.ARMean", models.ARMean, "const ar"),
    Layout("models.ARMAMean", models.ARMAMean, "const ar ma"),
    Layout("models.VARMean", models.VARMean, "const ar lags"),
    Layout("models.VolatilityInMean", models.VolatilityInMean, "base premium form"),
    Layout("models.ConstantMean", models.ConstantMean, "const"),
    Layout("models.RegressionMean", models.RegressionMean, "const coef"),
    Layout("models.ZeroMean", models.ZeroMean, ""),
    Layout("models.Normal", standardised.Normal, ""),
    Layout("models.StudentT", standardised.StudentT, "nu"),
    Layout("models.UnscaledT", standardised.UnscaledT, "nu"),
    Layout("models.SkewT", SkewT, "nu skew"),
    Layout("models.GED", GED, "shape"),
)

_PRIORS = (
    Layout("ranges.Interval", models.Interval, "lower upper search reciprocal"),
    Layout("ranges.Share", Share, ""),
    Layout("ranges.Limited", Limited, "lower upper"),
    Layout("priors.LKJ", priors.LKJ, "concentration"),
    Layout("priors.Beta", priors.Beta, "a b bounds"),
    Layout("priors.Dirichlet", priors.Dirichlet, "concentration finite_kurtosis"),
    Layout("priors.Exponential", priors.Exponential, "rate lower"),
    Layout("priors.Flat", priors.Flat, ""),
    Layout("priors.Gamma", priors.Gamma, "shape rate"),
    Layout("priors.HalfNormal", priors.HalfNormal, "scale"),
    Layout("priors.Horseshoe", priors.Horseshoe, "scale"),
    Layout("priors.InverseGamma", priors.InverseGamma, "shape scale"),
    Layout("priors.LogNormal", priors.LogNormal, "loc scale"),
    Layout("priors.Normal", priors.Normal, "loc scale"),
    Layout("priors.NormalInverseGamma", priors.NormalInverseGamma, "mean covariance variance"),
    Layout("priors.Uniform", priors.Uniform, "lower upper"),
    Layout("priors.OnSquare", OnSquare, "inner"),
    Layout("priors.FromFunction", FromFunction, "", transient=("function",)),
    Layout("priors.Relative", Relative, "name prior"),
)

_FILTERS = (
    Layout("filters.Grid", filters.Grid, "nodes spacing width"),
    Layout("filters.Kalman", filters.Kalman, "inlier"),
    Layout("filters.Laplace", filters.Laplace, ""),
    Layout("filters.Recursion", filters.Recursion, ""),
    Layout("filters.GMM", filters.GMM, "lags weights"),
    Layout("particles.Auxiliary", filters.Auxiliary, "particles resampling threshold seed proposals"),
    Layout("particles.Bootstrap", filters.Bootstrap, "particles resampling threshold seed"),
    Layout("particles.Guided", filters.Guided, "particles resampling threshold seed"),
    Layout("particles.MixtureKalman", filters.MixtureKalman, "particles resampling threshold seed"),
    Layout("particles.Twisted", filters.Twisted, "particles resampling threshold seed"),
    Layout("particles.Cloud", Cloud, "particles log_weights weights"),
    Layout("particles.Marginal", Marginal, "mean sd quantiles"),
)

_INFERENCE = (
    Layout("inference.Space", inference.Space, "model priors free ranges joint"),
    Layout("inference.Diagnostics", inference.Diagnostics, "rhat ess_bulk ess_tail mcse"),
    Layout("inference.Run", Run, "vectors stats paths info accurate"),
    Layout("inference.PathStore", PathStore, "every kept paths sums count"),
    Layout("learning.LiuWest", inference.LiuWest, "particles runs resampling threshold shrinkage"),
    Layout("learning.ParticleLearning", inference.ParticleLearning, "particles runs resampling threshold"),
    Layout("learning.Storvik", inference.Storvik, "particles runs resampling threshold"),
    Layout("learning.Member", LearnerParticle, "values state memory"),
    Layout("learning.Population", Population, "clouds previous time seed"),
    Layout("learning.Record", Record, "terms ess parameters predicted filtered"),
    Layout("learning.Sums", Sums, "first x xx xd dd"),
)

_MULTIVARIATE = (
    Layout(
        "multivariate.FactorSV",
        models.FactorSV,
        "mean assets factors idiosyncratic identification dynamics regimes jumps time_varying errors loadings mu phi "
        "sigma factor_mu factor_phi factor_sigma factor_correlation gaps stay wishart_d wishart_nu jump_rate jump_sd "
        "loading_phi loading_sigma",
    ),
    Layout("multivariate.CCC", models.CCC, "mean assets errors margin margins correlation"),
    Layout(
        "multivariate.DCC",
        models.DCC,
        "mean assets errors margin margins target a b asymmetric corrected shrinkage g negative_target",
    ),
    Layout("multivariate.BEKK", models.BEKK, "mean assets errors kind omega target a b"),
    Layout("multivariate.DiagonalVech", models.DiagonalVech, "mean assets errors floor alpha beta"),
    Layout(
        "multivariate.OGARCH", models.OGARCH, "mean assets errors margin margins factors portfolios loadings residual"
    ),
    Layout(
        "multivariate.FactorARCH",
        models.FactorARCH,
        "mean assets errors margin margins factors portfolios loadings residual factor_correlation",
    ),
    Layout(
        "multivariate.LatentFactorARCH", models.LatentFactorARCH, "mean assets factors loadings variances alpha beta"
    ),
    Layout("multivariate.MultivariateEWMA", models.MultivariateEWMA, "mean assets errors decay"),
    Layout(
        "multivariate.CorrelatedSV",
        models.CorrelatedSV,
        "mean assets random_walk mu phi correlation correlated_shocks sigma shock_correlation",
    ),
    Layout(
        "multivariate.CommonFactorSV",
        models.CommonFactorSV,
        "mean assets random_walk mu phi correlation factors loadings",
    ),
    Layout(
        "multivariate.CholeskySV", models.CholeskySV, "mean assets time_varying mu phi sigma coef coef_phi coef_sigma"
    ),
    Layout("multivariate.UhligWishart", models.UhligWishart, "mean assets nu"),
    Layout("multivariate.WishartSV", models.WishartSV, "mean assets level d nu"),
    Layout("multivariate.WishartAR", models.WishartAR, "mean assets of degrees spillovers innovations phi cross"),
    Layout("multivariate.CholeskyState", CholeskyState, "h coefficients"),
    Layout("multivariate.FactorState", FactorState, "common h regime loadings precision jump"),
    Layout("multivariate.JointSample", JointSample, "panel drops holidays estimated dtype placement autoregression"),
    Layout("multivariate.JointAnswers", JointAnswers, "covariance log_score status ess own_score risk"),
    Layout("multivariate.Chart", BlockSpace, "model scale ranges priors"),
    Layout("multivariate.Estimate", Estimate, "model loglik converged searched"),
    Layout("multivariate.Chains", JointChains, "vectors stats states rows history"),
    Layout("multivariate.History", History, "means paths rows"),
    Layout("multivariate.Sizes", ChainSizes, "chains draws warmup thin"),
)

RESULTS = tuple(layout.kind for layout in _RESULTS)
SAVED = (*_RESULTS, *_DATA, *_MODELS, *_PRIORS, *_FILTERS, *_INFERENCE, *_MULTIVARIATE)

# No result holds these, but a checkpoint's settings do.
SETTINGS = (
    Layout("samplers.HMC", inference.HMC, "marginal acceptance ensemble"),
    Layout("samplers.NUTS", inference.NUTS, "marginal acceptance max_depth"),
    Layout("samplers.PMMH", inference.PMMH, "filter particles proposal"),
    Layout("samplers.ParameterWalk", ParameterWalk, ""),
    Layout("samplers.Independence", inference.Independence, "order interweave"),
    Layout("samplers.JPR", inference.JPR, "interweave"),
    Layout("samplers.Mixture", inference.Mixture, "components correct interweave"),
    Layout("samplers.NormalFFBS", inference.NormalFFBS, "interweave"),
    Layout("samplers.RandomBlocks", inference.RandomBlocks, "length interweave"),
    Layout("samplers.RandomWalk", inference.RandomWalk, "scale interweave"),
    Layout("samplers.SingleMove", inference.SingleMove, "interweave"),
    Layout("multivariate.Job", Job, "model held method prior"),
)
