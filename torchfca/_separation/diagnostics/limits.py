"""The limits at which an answer gets a warning, each under the measurement that set it.

The sections are those of docs/benchmarks.md. A source whose estimated error passes `UNRELIABLE`, of
`_separation.method`, gets a warning too.
"""

# "Accuracy" and "Cameras and scanners": above what nearly all good answers on unrelated photos and
# voices give, and below what stains, shifted shots and three sources in two channels give.

#: The correlation with a shifted copy of another source.
COPY_IN_SIGNALS = 0.05
#: The same in images. The blocks of their own JPEG files reach 0.1, and true copies pass 0.18.
COPY_IN_IMAGES = 0.12
#: A copy must be this many standard errors from chance, since every shift is tried.
COPY_SIGNIFICANCE = 5.0

#: The mean fourth power of two outputs' correlation in loud tiles, beyond that of controls.
COHERENCE = 0.004
#: The correlation of the places where two sources have their edges.
SHARED_EDGES = 0.35
#: Both must be this many standard errors from chance. An image's tiles repeat each other more.
SIGNIFICANCE_IN_SIGNALS = 2.5
SIGNIFICANCE_IN_IMAGES = 4.0
SIGNIFICANCE_AT_HALF_SIZE = 3.0
#: At half the size, noise and JPEG lose more of their coherence than this, and dependence less.
FADING = 2.5

#: A view's leak counts by what exceeds this many of its standard errors.
VIEW_SIGNIFICANCE = 3.0
#: A smaller leak cannot be seen, and noise or JPEG leave as much.
VIEW_LEAK = 0.005
#: A correction is advised if it leaves less than this share of the estimated error.
REMEDY_LEAVES = 0.6
#: An image with less than this share of an even part of the channels' variance is mostly noise.
FAINT_IMAGE = 0.05

# "Rooms": between the scenes that gained over 10 dB and those that gained under 5, in the office,
# in simulated rooms, and with a talker who walks.

#: Outputs whose fine structure correlates more than this hold the same sources.
SIMILARITY = 0.085
#: The same in steady noise, which all outputs share.
SIMILARITY_IN_NOISE = 0.16
#: Sources that keep still drift by about 0.001, and a talker who walks by over 0.015.
MOVEMENT = 0.004
#: The mean amplitude of steady noise is 0.89 of its root mean square, and that of speech about 0.6.
STATIONARY_OUTPUT = 0.85
#: In a clip shorter than this, likeness is low even when separation failed.
LEAST_SECONDS = 3
#: In a clip shorter than this, echoes are a likely cause of a failure.
SHORT_SECONDS = 5
#: Noise with this share of the power is a likely cause of a failure.
MARKED_NOISE = 0.01
#: In noise with this share of the power, likeness is low even when separation failed.
STRONG_NOISE = 0.15
#: A source with less than this share of its greatest gain at the first channel is all but lost.
FAINT_AT_REFERENCE = 0.05
