"""What a spectrometer does to a calibrated spectrum: a gain that slopes, a non-linearity, and leakage."""

from jaxtyping import Float

from rtcore.arrays import Array, Scalar, record


@record
class BandShape:
    """What a distortion needs to know of a spectrometer's nodes."""

    across_band: Float[Array, " node"]  # 0 in the middle of the band, and 1 at its last channel
    mean_weights: Float[Array, " node"]  # they give the mean of the channels


@record
class Distortion:
    """The three act in the order of the fields. One that is None costs nothing."""

    gain_slope: Scalar | None = None
    nonlinearity_k: Scalar | None = None  # the bias halfway between the loads
    leakage: Scalar | None = None

    @property
    def is_absent(self) -> bool:
        return self.gain_slope is None and self.nonlinearity_k is None and self.leakage is None

    def apply(
        self, spectrum_k: Float[Array, "view node"], band: BandShape, loads_k: Float[Array, " 2"]
    ) -> tuple[Float[Array, "view node"], Float[Array, "view node"]]:
        """The distorted spectrum, and the gain of each node for a small change before the leakage."""
        gain = 1 + 0 * spectrum_k
        if self.gain_slope is not None:
            gain = gain + self.gain_slope * band.across_band
            spectrum_k = gain * spectrum_k
        if self.nonlinearity_k is not None:
            hot_k, cold_k = loads_k
            curvature_per_k = 4 * self.nonlinearity_k / (hot_k - cold_k) ** 2
            gain = gain * (1 + curvature_per_k * (hot_k + cold_k - 2 * spectrum_k))
            spectrum_k = spectrum_k + curvature_per_k * (spectrum_k - cold_k) * (hot_k - spectrum_k)
        if self.leakage is not None:
            spectrum_k = spectrum_k + self.leakage * ((spectrum_k @ band.mean_weights)[:, None] - spectrum_k)
        return spectrum_k, gain

    def apply_to_slopes(
        self, slopes: Float[Array, "node view state"], band: BandShape, gain: Float[Array, "view node"]
    ) -> Float[Array, "node view state"]:
        """The Jacobian of the distorted spectrum. `gain` is that which `apply` gives."""
        slopes = gain.T[..., None] * slopes
        if self.leakage is None:
            return slopes
        return slopes + self.leakage * ((slopes.T @ band.mean_weights).T - slopes)
