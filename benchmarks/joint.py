"""What several maps cost, and WMAP's two bands."""

import jax
import numpy as np

import jaxcorr as jc
from benchmarks.measure import agree, best, data_folder, header, once, row


def _timed(geometry, maps, weights):
    def together():
        return jc.prepare_joint([jc.prepare(geometry, weights)] * 6)(maps)

    def from_six_plans():
        return jc.prepare_joint([jc.prepare(geometry, weights) for _ in maps])(maps)

    cross = jc.estimate_cross(geometry, maps[1], maps[4], weights, weights)
    difference = agree(together()[1, 4].correlation, cross.correlation, 1e-10)
    one, joint, apart = best(
        lambda: jc.estimate(geometry, maps[0], weights), together, from_six_plans, repeats=2
    )
    return one, joint, joint / one, apart / one, difference


def six_maps():
    header("Geometry", "One estimate, s", "21 pairs, s", "Ratio", "From six plans", "Difference")
    rng = np.random.default_rng(0)
    x, edges = rng.random((10**5, 2)), jc.log_edges(0.003, 1.42, 20)
    for name, geometry in [
        ("512²", jc.Grid((512, 512), jc.linear_edges(0, 724, 32))),
        ("10⁵ points, slop 0.3", jc.Points(x, edges, slop=0.3)),
        ("10⁵ points, exact", jc.Points(x, edges)),
    ]:
        maps, weights = rng.normal(size=(6, *geometry.shape)), rng.uniform(0.5, 1.5, geometry.shape)
        row(name, *_timed(geometry, maps, weights))


def joint_errors():
    header("Maps", "Covariance, s", "Again, s", "Error bars over the scatter of 2,000 simulations")
    for count, side in [(3, 30), (3, 128)]:
        grid = jc.Grid((side, side), jc.linear_edges(0, side / 2, 8))
        plan = jc.prepare_joint([jc.prepare(grid, noise_variance=0.5)] * count)
        model = jc.models.Coregional(
            [(0.6 + 0.4 * np.eye(count), jc.models.Exponential(1.0, side / 8))]
        )
        (first, matrix), (again, _) = (once(plan.covariance, model) for _ in range(2))
        found = jc.simulate.ensemble(
            jax.random.key(0), lambda key, p=plan, m=model: p(p.simulate(key, m)).correlation, 2000
        )
        ratios = np.sqrt(np.diag(matrix) / np.diag(found.covariance))
        row(f"{count} of {side}²", first, again, f"{ratios.min():.2f} to {ratios.max():.2f}")


def wmap_bands():
    if (folder := data_folder()) is None:
        return
    header("Term", "Coefficient of W and V", "Error")
    w, v = (
        jc.io.read(folder / f"wmap/{band}_band.fits", mask=folder / "wmap/mask.fits", max_sep=30)
        for band in "wv"
    )
    plan = jc.prepare_joint({"W": w.plan, "V": v.plan})
    seconds, fit = once(plan.fit_map, [w.values, v.values], "exponential+nugget")
    for name, term in (("exponential", 0), ("nugget", 1), ("both", None)):
        value, error = fit.derived(lambda model, k=term: model.coefficient(0, 1, k))
        row(name, f"{value:.4f}", f"{error:.4f}")
    print(f"\n{w.geometry.size:,} pixels, {seconds:.0f} s, chi2 {fit.chi2:.1f} for {fit.dof}")
