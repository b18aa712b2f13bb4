"""The schema's element names, in the schema's order, for the header's reader and its writer."""

from ..readout import USER_COUNTERS

DIMENSIONS = ("average", "contrast", "phase", "repetition", "set", "segment", *USER_COUNTERS)  # of diffusion

COUNTERS = {  # by `ReadoutHead` field
    "step_0": "kspace_encoding_step_0",
    "step_1": "kspace_encoding_step_1",
    "step_2": "kspace_encoding_step_2",
    **{name: name for name in ("average", "slice", "contrast", "phase", "repetition", "set", "segment")},
    **{name: name for name in USER_COUNTERS},
}
SEQUENCE = ("TR", "TE", "TI", "flipAngle_deg", "echo_spacing")
DETAILS = {  # the keys of `Header.details`, by section
    "subjectInformation": (
        "patientName",
        "patientWeight_kg",
        "patientHeight_m",
        "patientID",
        "patientBirthdate",
        "patientGender",
    ),
    "studyInformation": (
        "studyDate",
        "studyTime",
        "studyID",
        "accessionNumber",
        "referringPhysicianName",
        "studyDescription",
        "studyInstanceUID",
        "bodyPartExamined",
    ),
    "measurementInformation": (
        "measurementID",
        "seriesDate",
        "seriesTime",
        "patientPosition",
        "initialSeriesNumber",
        "protocolName",
        "sequenceName",
        "seriesDescription",
        "noiseDependency",  # the measurementID of the measurementDependency whose type is Noise
        "seriesInstanceUIDRoot",
        "frameOfReferenceUID",
    ),
    "acquisitionSystemInformation": (
        "systemVendor",
        "systemModel",
        "institutionName",
        "stationName",
        "deviceID",
        "deviceSerialNumber",
    ),
    "sequenceParameters": ("sequence_type", "diffusionScheme"),
}
PARAMETER_KINDS = {"userParameterLong": int, "userParameterDouble": float, "userParameterString": str}
FOV_IS_ASSUMED = "PecosFovIsAssumed"  # a user parameter, so that a made-up FOV stays known as such when written
PULSEQ_SIGNATURE = "pulseq_signature"  # a user parameter of the scans that were paired with their sequence
NOTE_PREFIX = "PecosNote"  # user parameters in which a converter states its guesses
# The schema has no `measurementInformation` without a `patientPosition`; its entries then go as user parameters.
MEASUREMENT_PREFIX = "PecosMeasurement."
