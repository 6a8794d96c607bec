"""How well the noise is estimated, and whether the models keep what they promise."""

import numpy as np
from common import arguments, classic, medians, pairs, psnr, table

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.io import open_series
from napari_nonlocal.pipeline.noise_estimate import survey_noise

METHODS = {"Auto": nl.Auto(), "NLM": nl.NLM(), "SNL": nl.SNL(n_phases=3)}


def real_pairs(data):
    """The residual is the noisy image less its reference, fitted to it in gain and offset."""
    fields = {}
    for name, noisy, clean, _ in pairs(data):
        fitted = np.polyval(np.polyfit(clean.ravel(), noisy.ravel(), 1), clean)
        residual, model = noisy - fitted, nl.estimate_noise(noisy)
        ratio = np.sqrt(model.variance(fitted).mean()) / residual.std()
        real = np.corrcoef(residual[:, 1:].ravel(), residual[:, :-1].ravel())[0, 1]
        field = name[:-2] if name.startswith("fmd") else name
        fields.setdefault(field, []).append((ratio, real, (0.0, *model.correlation)[-1]))
    rows = []
    for field, frames in fields.items():
        ratios, real, found = np.transpose(frames)
        rows.append([field, ratios.min(), ratios.max(), real.mean(), found.mean()])
    table(["Field", "σ ratio, lowest", "highest", "Correlation along X", "estimated"], rows)


def classic_images(data):
    rows = []
    for sigma in (5, 10, 25, 50):
        images = classic(data).values()
        models = [nl.estimate_noise(nl.Gaussian(sigma).simulate(one, 0)) for one in images]
        ratios = [
            np.sqrt(m.variance(one).mean()) / sigma for m, one in zip(models, images, strict=True)
        ]
        gaussian = sum(isinstance(model, nl.Gaussian) for model in models)
        rows.append([sigma, np.median(ratios), max(ratios), f"{gaussian} of {len(models)}"])
    table(["σ", "σ ratio, median", "highest", "Taken for Gaussian"], rows)


def warned_files(data):
    """The microscope files: not the photographs, the references or the samples of file formats."""
    folders = ("clean", "movies", "pairs", "spots", "volumes")
    paths = [path for name in folders for path in sorted((data / name).rglob("*.*"))]
    paths = [p for p in paths if p.suffix in (".tif", ".png") and "_clean" not in p.name]
    paths = [p for p in paths if p.parent.name != "fmd" or "_1_" in p.name]
    rows = []
    for path in paths:
        series = open_series(path)[0]
        survey = survey_noise(series.data, axes=series.axes)
        if kinds := {notice.kind for found in survey for notice in found.warnings}:
            rows.append([path.name, ", ".join(sorted(kinds))])
    table([f"{len(rows)} of {len(paths)} files", "Warning"], rows)


def camera_gain():
    scene = samples.cells(clean=True).astype(float)
    scene = (scene - scene.min()) / np.ptp(scene)
    camera, rows = nl.PoissonGaussian(2.0, 100, 3), []
    for peak in (10, 30, 100, 1000, 10_000):
        images = (camera.simulate(100 + 2 * peak * scene, seed).round() for seed in range(10))
        errors = [100 * (nl.estimate_noise(image).gain / 2 - 1) for image in images]
        rows.append([peak, np.mean(errors), np.abs(errors).max()])
    table(["Peak photons", "Gain error, mean (%)", "largest of 10 (%)"], rows, 1)


def flat_fields():
    """Errors are against the noisy field's own mean, so that chance does not count."""
    rows = []
    for photons in (0.5, 1, 3, 10, 100, 1000):
        rows.append([str(photons)])
        for read_noise in (0, 3):
            camera = nl.PoissonGaussian(2, 100, read_noise)
            noisy = camera.simulate(np.full((512, 512), 100 + 2.0 * photons), 0)
            means = (
                camera.restore(camera.stabilize(noisy).mean()),
                nl.denoise(noisy, noise=camera).mean(dtype=float),
                nl.denoise(noisy).mean(dtype=float),
            )
            rows[-1] += [100 * float(mean - noisy.mean()) / (2 * photons) for mean in means]
    ways = ["inverse alone", "known model", "blind"]
    table(["Photons", *(f"{n} e⁻, {way} (%)" for n in (0, 1.5) for way in ways)], rows)


def rician_and_speckle():
    flat = nl.Rician(10).simulate(np.full((256, 256), 20.0), 0)
    y, x = np.mgrid[:256, :256]
    phantom = np.full((256, 256), 10.0)
    phantom[np.hypot(y - 90, x - 90) < 55] = 20
    phantom[150:220, 130:230] = 30
    speckled = nl.Speckle(0.4).simulate(phantom, 0)
    rows = [["None", 100 * (flat.mean() / 20 - 1), 0.0]]
    for name, method in METHODS.items():
        bias = nl.denoise(flat, method, noise="rician").mean() / 20 - 1
        result = nl.denoise(speckled, method, noise="speckle")
        rows.append([name, 100 * bias, psnr(phantom, result) - psnr(phantom, speckled)])
    table(["Method", "Flat Rician field at 2σ, error (%)", "Speckle phantom, gain (dB)"], rows, 1)


def speed():
    image = samples.cells(size=1024)
    ours, whole = medians(lambda: nl.estimate_noise(image), lambda: nl.denoise(image, nl.NLM()))
    table(
        ["Estimate, 1024² (ms)", "Share of an NLM run (%)"], [[1e3 * ours, 100 * ours / whole]], 0
    )


if __name__ == "__main__":
    options = arguments(__doc__)
    if options.data is not None:
        real_pairs(options.data)
        classic_images(options.data)
        warned_files(options.data)
    camera_gain()
    flat_fields()
    rician_and_speckle()
    speed()
