"""The thresholds of all warnings, with the measurements that they were set from.

A source whose estimated error passes `UNRELIABLE`, of `_separation.error_estimate`, gets a warning
too.
"""

# For `separate`. These lie above what nearly all good solutions on unrelated photos and voices
# give, and below what stains, shifted shots and underdetermined mixtures give.

#: The correlation with a shifted copy of another source.
COPY_IN_SIGNALS = 0.05
#: The same in images. The JPEG blocks of unrelated photos reach 0.1, and true copies exceed 0.18.
COPY_IN_IMAGES = 0.12
#: A copy must be significant at this many standard errors, since every shift is tested.
COPY_SIGNIFICANCE = 5.0

#: The mean fourth power of two outputs' correlation in loud tiles, beyond that of controls.
COHERENCE = 0.004
#: The correlation between the positions of two sources' edges.
SHARED_EDGES = 0.25
#: Both must be significant at this many standard errors. Images need more, as their tiles are
#: correlated.
SIGNIFICANCE_IN_SIGNALS = 2.5
SIGNIFICANCE_IN_IMAGES = 4.0
SIGNIFICANCE_AT_HALF_SIZE = 3.0
#: At half the size, coherence from noise and JPEG falls by more than this factor, and true
#: dependence by less.
FADING = 2.5

#: The leakage in a view counts only beyond this many standard errors.
VIEW_SIGNIFICANCE = 2.5
#: A smaller leakage is invisible, and noise or JPEG cause as much.
VIEW_LEAK = 0.005
#: A correction is recommended if it lowers the estimated error below this fraction.
REMEDY_LEAVES = 0.6
#: A correction that leaves a larger estimated error has failed. Those that help leave under 0.2.
FAILED_CORRECTION = 0.25
#: JPEG with noise of this fraction of a source can pass for blur. That was seen from 0.19 on.
HEAVY_COMPRESSION = 0.15
#: With less noise, JPEG makes the scales disagree by up to this multiple of it; true blur by more.
BLUR_FROM_JPEG = 0.75
#: Clipping of this fraction of the pixels is named beside any other cause.
MUCH_CLIPPING = 0.01
#: Beyond this fraction, the other pixels are mostly outlines, and a fit to them alone misleads.
NEARLY_ALL_CLIPPED = 0.9
#: An image with less than this fraction of an equal part of the channels' variance is mostly noise.
FAINT_IMAGE = 0.05

# For `separate_sound`. These lie between the scenes that gained over 8 dB and those that gained
# under 3 dB, in three measured rooms, in simulated ones, and with a moving talker.

#: Outputs hold the same source if their spectral fine structure correlates more than this, with
#: the frequencies weighted by octave and by power.
SIMILARITY_BY_OCTAVE, SIMILARITY_BY_POWER = 0.085, 0.13
#: Outputs that correlate less than this by octave share nothing.
NO_SIMILARITY = 0.04
#: The movement statistic is about 0.001 for fixed sources, and over 0.015 for a walking talker.
MOVEMENT = 0.004
#: The ratio of mean to RMS amplitude is 0.89 for stationary noise, and about 0.6 for speech.
STATIONARY_OUTPUT = 0.85
#: In a clip shorter than this, the similarity is low even if the separation failed.
MIN_SECONDS = 3
#: In a clip shorter than this, reverberation is a likely cause of a failure.
SHORT_SECONDS = 5
#: Noise with this fraction of the power is a likely cause of a failure.
MARKED_NOISE = 0.01
#: In noise with this fraction of the power, the similarity is low even if the separation failed.
STRONG_NOISE = 0.15
#: Channels are nearly identical if less than this fraction of their power tells them apart.
SAME_CHANNELS = 1e-4
#: A source is faint if its gain at the reference microphone is below this fraction of its largest
#: gain.
FAINT_AT_REFERENCE = 0.05
