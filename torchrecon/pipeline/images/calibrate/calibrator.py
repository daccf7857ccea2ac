"""A sample of images or volumes, and the instrument as far as it has been learned from them."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchrecon.ops.threads import for_each
from torchrecon.pipeline.common.background import (
    LONG_SMOOTHING,
    fit_background,
    share_kept,
    smoothing_at_least,
    smoothing_lengths,
)
from torchrecon.pipeline.common.robust_stats import shrunk
from torchrecon.pipeline.images import driver as image_driver
from torchrecon.pipeline.images import focus
from torchrecon.pipeline.images.calibrate import noise, psf_error
from torchrecon.pipeline.images.calibrate.gain import estimate_gain
from torchrecon.pipeline.images.calibrate.kernel import Kernel, estimate_kernel
from torchrecon.pipeline.images.calibrate.shapes import estimate_shapes
from torchrecon.pipeline.images.calibrate.stack import Stack, has_brighter_neighbour, stack_of
from torchrecon.pipeline.images.calibrate.survey import Survey
from torchrecon.pipeline.images.frame_noise import measure_noise
from torchrecon.pipeline.images.local_variance import measure_excess_variance
from torchrecon.pipeline.images.psf_fit import fit_sources
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Blur, Instrument, Settings, Shapes
from torchrecon.pipeline.model.noise_model import Noise
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.psf_error import least_psf_error, most_psf_error
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import MODES, widening
from torchrecon.pipeline.options import Options

# The spread of shapes that is allowed for until it has been measured.
_FIRST_SPREAD = 0.2
# A mean shape is adopted from this many standard errors.
_CLEAR = 2.5
# By how much the peaks of a background that could take a source whole can widen it, in each mode.
_ON_A_PEAK = np.array([0.5, 0.0, 0.0, 0.5])
# The sharpest sample that a source can make is at least this; see `outliers`.
_BLUNTEST = 0.55
_UNKNOWN_SHARPNESS = 0.85
# Calibrating is over when the kernel changes by less than this share in a round.
_SETTLED = 0.004
# A sample of this size is enough if it holds so many sources.
_ENOUGH_SAMPLES = 1 << 16
_ENOUGH_SOURCES = 80
# More sources than these teach little more.
_PLENTY = 300
# The samples of a crowd that are worth their time.
_CROWD = {2: 1 << 14, 3: 1 << 16}
# Blends that the first solve leaves unresolved would widen the kernel, and so make more blends.
_CROWD_ITERATIONS = 400
_CROWD_TURNS = 4
_CROWD_SETTLED = 0.01
# Which modes of a shape a stretched kernel can take on, and which act within a plane.
_ALONG_AXES = np.not_equal(MODES, "shear")
_IN_PLANE = np.not_equal(MODES, "depth")


def sharpest(psf: Psf, narrowing: float) -> tuple[float, ...]:
    """Along each axis, how far the peak of a narrower kernel stands above its neighbours."""
    peak = np.unravel_index(np.abs(psf.taps).argmax(), psf.taps.shape)
    centre = [offsets[i] for offsets, i in zip(psf.offsets, peak, strict=True)]
    cube = psf.sample([at + np.array([-1, 0, 1]) / narrowing for at in centre])
    lines = (np.moveaxis(cube, axis, -1)[(1,) * (psf.ndim - 1)] for axis in range(psf.ndim))
    return tuple(max(float(1 - (a + c) / (2 * b)), _BLUNTEST) for a, b, c in lines)


def first_settings(guess: Family, kernel: Kernel, options: Options, known: Noise) -> Settings:
    """With an uncertain PSF and a flexible background, so that nothing is split early."""
    psf = kernel.psf
    instrument = Instrument(
        Blur(psf, 0.5 * most_psf_error(psf, kernel.radii)),
        Shapes.alike(_FIRST_SPREAD),
        smoothing_lengths(psf.widths, options.background)
        * (1 if options.background else LONG_SMOOTHING),
        known,
        sharpest=tuple(max(limit, _UNKNOWN_SHARPNESS) for limit in sharpest(psf, 0.75)),
    )
    # The user's threshold says what to report, not what to learn from.
    settings = replace(options, upsample=1, threshold=None).settings(guess, instrument)
    return replace(settings, may_split=False)


class Calibrator:
    """Fits its sample and learns from that in turn."""

    def __init__(self, look: Survey, guess: Family, options: Options) -> None:
        self.sample = look.sample
        self.guess = guess
        self.options = options
        self.is_free = options.fit_kernel is not False
        self.kernel = Kernel.around(guess.psf, look.contrast)
        self.mean = np.zeros(4)  # the sources' shape, against the first guess
        self.adopted = np.zeros(4)  # the part of it that the kernel has taken on
        # The share of each new estimate that is taken. It falls, or the estimates would wander on
        # with each faint source that comes and goes.
        self.pace = 1.0
        self.settings = first_settings(guess, self.kernel, options, look.noise)
        self._update(striped_axes=look.striped_axes)
        self._restart()

    @property
    def instrument(self) -> Instrument:
        return self.settings.instrument

    @property
    def ambiguity(self) -> float:
        """The share of their errors that sources have in common, from the background's peaks."""
        return 1 - share_kept(self.settings)

    def _update(self, **facts: Any) -> None:
        self.settings = self.settings.with_instrument(**facts)

    def _restart(self) -> None:
        """Forget the sources, and keep the instrument."""
        windows = zip(*self.sample, strict=True)
        self.scenes = [
            image_driver.begin(frame, corner, self.settings) for frame, corner in windows
        ]

    def _improve(self, scene: Scene) -> None:
        scene.forget_trials()
        measure_noise(scene, self.instrument.noise)
        image_driver.improve(scene, self.settings)
        fit_background(scene, self.settings)

    def fit(self) -> None:
        for_each(self._improve, self.scenes)
        counts = np.cumsum([len(scene.sources) for scene in self.scenes])
        places = len(np.unique(self.sample.corners, axis=0))
        if (kept := max(int(np.searchsorted(counts, _PLENTY)) + 1, places, 4)) < len(counts):
            self.sample = self.sample.first(kept)
            self.scenes = self.scenes[:kept]

    def fit_enough(self) -> None:
        """A first fit, which lets part of a large sample go if the rest has many sources."""
        scenes = self.scenes
        needed = -(-_ENOUGH_SAMPLES // self.sample.frames[0].size)
        needed = max(needed, len(np.unique(self.sample.corners, axis=0)))
        self.scenes = scenes[:needed]
        self.fit()
        if sum(len(scene.sources) for scene in self.scenes) >= _ENOUGH_SOURCES:
            self.sample = self.sample.first(needed)
        else:
            for_each(self._improve, scenes[needed:])
            self.scenes = scenes

    def fit_isolated_sources(self) -> float:
        """A round without faint neighbours: if all sources have one, it is part of the kernel."""
        self.fit()
        for scene in self.scenes:
            lone = scene.sources[~has_brighter_neighbour(scene.sources, self.instrument.psf)]
            scene.replace(lone, self.instrument)
        self._estimate_noise()
        return self._estimate_kernel()

    def iterate(self, rounds: int) -> None:
        """Fit and learn in turn, until the instrument stays as it is."""
        self.settings = replace(self.settings, may_split=True)
        for done in range(rounds):
            before = self.instrument
            self.pace = 1 / max(done, 1)
            self.fit()
            self._estimate_noise()
            change = self._estimate_kernel()
            now, then = self.instrument.blur.psf_error, before.blur.psf_error
            is_surer = now.max() < 0.75 * then.max() or now.sum() < 0.7 * then.sum()
            noises = [
                each.noise.colour * each.noise.excess_variance for each in (before, self.instrument)
            ]
            is_surer |= bool((self.instrument.shapes.spread < 0.5 * before.shapes.spread).any())
            if change < _SETTLED and not is_surer and max(noises) < 1.1 * min(noises):
                break

    def assume_a_crowd(self) -> None:
        """Start from the sparse solve, on as much of the sample as is worth the time.

        It trusts the kernel and a smooth background, or each blend would pass for one source.
        """
        psf = self.instrument.psf
        self.sample = self.sample.first(max(1, _CROWD[psf.ndim] // self.sample.frames[0].size))
        smoothing = smoothing_lengths(psf.widths, self.options.background)
        self.settings = replace(self.settings, may_split=True)
        self._update(is_crowded=True, smoothing=smoothing)
        self._trust_the_kernel()
        # Each turn starts afresh, since sources that a wrong width has merged would stay merged.
        for _ in range(_CROWD_TURNS):
            self._restart()
            image_driver.resolve_crowds(self.scenes, self.settings, _CROWD_ITERATIONS)
            for scene in self.scenes * 2:
                fit_sources(scene, self.settings)
                fit_background(scene, self.settings)
            change = self._estimate_kernel()
            self._trust_the_kernel()
            if change < _CROWD_SETTLED:
                break

    def _trust_the_kernel(self) -> None:
        psf = self.instrument.psf
        blur = Blur(psf, 0.2 * most_psf_error(psf, None))
        self._update(blur=blur, shapes=Shapes.alike())

    def _estimate_noise(self) -> None:
        if self.options.background is None:
            self._update(smoothing=noise.estimate_smoothing(self.scenes, self.settings))
            for scene in self.scenes:
                fit_background(scene, self.settings)
        spectrum = noise.estimate_spectrum(self.scenes, self.settings)
        self._update(
            noise=self.instrument.noise.towards(estimate_gain(self.scenes, spectrum), self.pace)
        )

    def _estimate_kernel(self) -> float:
        """Returns by what share it changed."""
        before = self.kernel
        known = self.instrument.noise
        stack = stack_of(self.scenes, self.instrument)
        if stack and self.is_free:
            self.kernel = estimate_kernel(
                before, self._stack_with_wings(stack), known.colour / known.per_sample
            )
        step = self._estimate_shapes()
        self._update(blur=Blur(self.kernel.psf, self._psf_error(before, stack)))
        shapes = self.instrument.shapes
        brighter = self.kernel.raw.taps.sum() / before.raw.taps.sum()
        for scene in self.scenes:
            sources = scene.sources
            sources["amplitude"] *= brighter
            sources["usual_shape"] = shapes.usual(sources["position"] + scene.corner)
            is_own = (shapes.spread > 0) | (sources["is_extended"][:, None] > 0)
            sources["shape"] = np.where(is_own, sources["shape"] - step, sources["usual_shape"])
            scene.replace(sources, self.instrument)
            fit_background(scene, self.settings)
        change = np.abs(self.kernel.raw.taps - before.raw.taps).max() / before.raw.peak
        return float(max(change, np.abs(step).max()))

    def _stack_with_wings(self, stack: Stack) -> Stack:
        """Over the smoothest background, which takes up no wing.

        Sources tend to lie on the peaks of what that background leaves, so this part of the
        variance does not average out over them.
        """
        known = self.instrument.noise
        settings = smoothing_at_least(self.settings, 1.0)
        scenes = self.scenes
        if settings is not self.settings:
            settings = settings.with_instrument(noise=replace(known, excess_variance=1.0))
            scenes = [replace(scene) for scene in scenes]
            for scene in scenes:
                fit_background(scene, settings)
                measure_excess_variance(scene, settings)
            stack = stack_of(scenes, settings.instrument) or stack
        excess = [
            scene.excess_variance.take(scene.nearest(scene.sources["position"])) for scene in scenes
        ]
        shared = 1 - 1 / np.median(np.concatenate(excess))
        return stack._replace(noise=stack.noise * (1 + stack.sources * shared**2))

    def _estimate_shapes(self) -> np.ndarray:
        """Stretch the kernel to the sources' mean shape, and return that step."""
        ndim = self.guess.ndim
        shapes, offset, error = estimate_shapes(
            self.scenes, self.instrument, min(-self.adopted[0], 0), self.ambiguity
        )
        mean = self.adopted + offset
        widened = _ON_A_PEAK * self.ambiguity**2 * (mean > 0)
        self.mean = shrunk(mean, np.hypot(_CLEAR * error, widened))
        if self.is_free:
            self.mean += (1 - self.pace) * (self.adopted - self.mean) * _ALONG_AXES
        adopted = self.mean * _ALONG_AXES * self.is_free
        step = adopted - self.adopted
        self.adopted = adopted
        # A large model error hides the spread, and a spread that is denied keeps that error large.
        lately = 0.3 * self.instrument.shapes.spread
        spread = np.maximum(shapes.spread, lately * (lately > 0.03))
        spread = np.maximum(spread, np.abs(mean - self.mean) * (np.abs(mean) < widened))
        field = shapes.field.copy()
        field[0] += self.mean - adopted  # every source must make up for the rest
        shapes = replace(shapes, spread=spread, field=field)
        self.kernel = replace(self.kernel, base=self.kernel.base.stretched(widening(step)[-ndim:]))
        self._update(shapes=shapes, shear=float(self.mean[2]) * self.is_free)
        return step

    def _psf_error(self, before: Kernel, stack: Stack | None) -> np.ndarray:
        """What the sources left of the last kernel, and what the sample cannot say of the wings."""
        kernel = self.kernel
        if stack is None:  # with only extended sources, the kernel is no surer than it was
            has_sources = any(len(scene.sources) for scene in self.scenes)
            return self.instrument.blur.psf_error if has_sources else least_psf_error(kernel.psf)
        left = psf_error.estimate_psf_error(before.psf, kernel.radii, stack) / before.scale
        shown = kernel.scale * np.hypot(left, kernel.rings_error * (kernel.radii > 3))
        return np.maximum(shown, focus.defocus_error(kernel.psf, focus.disagreement(self.scenes)))

    def finished(self) -> Settings:
        """With the limits on samples that follow from all that was learned."""
        shapes = self.instrument.shapes
        least = min(-np.abs(shapes.field).sum(0) @ _IN_PLANE - 2 * shapes.spread.sum(), 0)
        ceilings = [scene.as_read(np.array(scene.ceiling)) for scene in self.scenes]
        self._update(
            sharpest=sharpest(self.instrument.psf, 0.8 * np.exp(least)),
            ceiling=float(min(ceilings)),
        )
        return self.settings

    def family(self) -> Family:
        """The first guess, with the numbers that match the sources."""
        ndim = self.guess.ndim
        kernel = self.kernel
        factors = widening(self.mean)[-ndim:]
        if kernel.rings.any() or kernel.table.any():
            factors = factors * kernel.raw.sigmas / kernel.base.sigmas
        return self.guess.scaled(factors)
