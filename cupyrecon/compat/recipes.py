"""How each edition reads, prepares, calibrates and solves a scan.

The edition rises when the same scan and options come to give another image. To add one, name the
new behaviour in `Recipe`, state it for every edition, and have the code ask `options.recipe`.
"""

from dataclasses import dataclass, replace
from typing import Literal

from cupyrecon.compat import pilots
from cupyrecon.compat.pilots import Pilot


@dataclass(frozen=True, kw_only=True)
class Recipe:
    # Reading.
    borrows_noise_scan: bool  # from another group of an ISMRMRD file
    finds_centre: bool  # of k-space and the image, from the data
    recognises_lattices: bool  # a stored trajectory may prove to be Cartesian lines, or a stack
    uses_embedded_lines: bool  # as image data, beside their use for coil maps
    sorts_cines_by_ecg: bool  # if they were gated retrospectively
    reads_second_time_axis: bool  # BART's dimension 11, which is otherwise read as sets
    splits_partial_stacks: bool  # of stars or spirals, even if samples are missing
    crops_slice_oversampling: bool  # of those stacks
    counts_stack_angles: bool  # as spokes, rather than their readouts
    keeps_documented_axes: bool  # unless the values prove them wrong
    confirms_false_centres: bool  # so that tags and phase ramps do not pass for one
    judges_by_brightest_frames: bool  # rather than the first, which may hold only noise
    recognises_epi: bool  # by its readouts. What was named so was refused, and is read in any case
    heeds_flag_29: bool  # and leaves out every readout that has it
    mends_pulseq_scans: bool  # their pieces, their slices' order, and a missing FOV or sequence
    wraps_last_line: bool  # at +n/2 of a trajectory, rather than widen the grid for it
    centres_reference_echoes: bool  # as those of the image
    allows_for_delays_in_order: bool  # when the data decides the form of made spokes
    judges_short_slices: bool  # which have far fewer readouts than the others
    refuses_spectra: bool
    aligns_averages: bool  # in their phase
    finds_planned_shift: bool  # that a scanner left to the reconstruction of spokes or spirals

    # Preparing the samples.
    masks_still_readouts: bool  # which stay at one point of k-space
    masks_zero_samples: bool  # even off the grid, or within a given mask
    uses_sample_weights: bool
    drops_noisy_coils: bool
    confirms_noisy_coils: bool  # so that a far coil, or one beside a marker, does not pass for one
    masks_spikes: bool
    confirms_spikes: bool  # so that the peaks of tags do not pass for them
    equalises_noise: bool  # between coils, when there is no noise scan
    corrects_delays_unasked: bool
    confirms_delays: bool  # those not asked for, so that noise does not pass for them
    pairs_spokes_within_frames: bool  # so that a change of contrast does not pass for delays
    fits_delays_near_centre: bool  # rather than on whole spokes
    corrects_eddy_phase: bool  # together with the delays
    compresses_plain_arrays: bool  # and not only the coils of files
    compression_heeds_mask: bool  # so that masked spikes take no virtual coil
    holds_padding_at_zero: bool
    norm_frames: int | None  # that are enough to tell ‖AᴴA‖ off the grid; None for all

    # Calibrating.
    calibrates_slice_once: bool  # for all its echoes and sets
    field_of_view: Literal["header", "measured"]  # what a non-Cartesian grid is widened by
    maps: Literal["espirit", "joint"]
    most_given_map_sets: int | None
    balances_frames_for_maps: bool  # so that a few bright frames do not decide them
    starts_maps_by_frame: bool  # too, if the frames cancel in their mean
    models_body_at_edge: bool  # of the field of view, and folds of a pixel or two
    keeps_rare_curves: bool  # in a learnt basis, though few voxels follow them
    error_pilot: Pilot
    error_pilot_frames: int  # that are enough of a long non-Cartesian series
    basis_pilot: Pilot
    joint_pilot: Pilot
    espirit_pilot: Pilot

    # Solving. Of a method's automatic values, only these two follow the edition.
    paces_series: bool  # rather than take the plain heavy ball
    smooths_full_scans: bool  # unasked

    # Finishing the image.
    fills_partial_fourier: bool  # the side of k-space that no frame sampled


_OF_0_1_0 = Recipe(
    borrows_noise_scan=False,
    finds_centre=False,
    recognises_lattices=False,
    uses_embedded_lines=False,
    sorts_cines_by_ecg=False,
    reads_second_time_axis=False,
    splits_partial_stacks=False,
    crops_slice_oversampling=False,
    counts_stack_angles=False,
    keeps_documented_axes=False,
    confirms_false_centres=False,
    judges_by_brightest_frames=False,
    recognises_epi=False,
    heeds_flag_29=True,
    mends_pulseq_scans=False,
    wraps_last_line=False,
    centres_reference_echoes=False,
    allows_for_delays_in_order=False,
    judges_short_slices=False,
    refuses_spectra=False,
    aligns_averages=False,
    finds_planned_shift=False,
    masks_still_readouts=False,
    masks_zero_samples=False,
    uses_sample_weights=False,
    drops_noisy_coils=False,
    confirms_noisy_coils=False,
    masks_spikes=False,
    confirms_spikes=False,
    equalises_noise=False,
    corrects_delays_unasked=False,
    confirms_delays=False,
    pairs_spokes_within_frames=False,
    fits_delays_near_centre=False,
    corrects_eddy_phase=False,
    compresses_plain_arrays=False,
    compression_heeds_mask=False,
    holds_padding_at_zero=False,
    norm_frames=None,
    calibrates_slice_once=False,
    field_of_view="header",
    maps="espirit",
    most_given_map_sets=1,
    balances_frames_for_maps=False,
    starts_maps_by_frame=False,
    models_body_at_edge=False,
    keeps_rare_curves=False,
    error_pilot=pilots.ERROR_PILOT,
    error_pilot_frames=10,
    basis_pilot=pilots.BASIS_PILOT,
    joint_pilot=pilots.JOINT_PILOT,
    espirit_pilot=pilots.ESPIRIT_PILOT,
    paces_series=False,
    smooths_full_scans=True,
    fills_partial_fourier=False,
)
_OF_0_2_0 = replace(
    _OF_0_1_0,
    borrows_noise_scan=True,
    finds_centre=True,
    recognises_lattices=True,
    uses_embedded_lines=True,
    sorts_cines_by_ecg=True,
    reads_second_time_axis=True,
    splits_partial_stacks=True,
    crops_slice_oversampling=True,
    counts_stack_angles=True,
    masks_zero_samples=True,
    uses_sample_weights=True,
    drops_noisy_coils=True,
    masks_spikes=True,
    equalises_noise=True,
    corrects_delays_unasked=True,
    fits_delays_near_centre=True,
    corrects_eddy_phase=True,
    compresses_plain_arrays=True,
    compression_heeds_mask=True,
    holds_padding_at_zero=True,
    calibrates_slice_once=True,
    field_of_view="measured",
    maps="joint",
    most_given_map_sets=None,
)
_OF_0_3_0 = replace(
    _OF_0_2_0,
    keeps_documented_axes=True,
    confirms_false_centres=True,
    judges_by_brightest_frames=True,
    recognises_epi=True,
    heeds_flag_29=False,
    mends_pulseq_scans=True,
    wraps_last_line=True,
    centres_reference_echoes=True,
    allows_for_delays_in_order=True,
    judges_short_slices=True,
    refuses_spectra=True,
    aligns_averages=True,
    finds_planned_shift=True,
    masks_still_readouts=True,
    confirms_noisy_coils=True,
    confirms_spikes=True,
    confirms_delays=True,
    pairs_spokes_within_frames=True,
    norm_frames=5,
    balances_frames_for_maps=True,
    starts_maps_by_frame=True,
    models_body_at_edge=True,
    keeps_rare_curves=True,
    paces_series=True,
    smooths_full_scans=False,
    fills_partial_fourier=True,
)
RECIPES = {1: _OF_0_1_0, 2: _OF_0_2_0, 3: _OF_0_3_0}
EDITION_OF_0_2_0 = 2
EDITION = max(RECIPES)  # of a new run
