"""The schema's element names, in the schema's order, for the header's reader and its writer."""

COUNTERS = {  # by `ReadoutHead` field
    "step_0": "kspace_encoding_step_0",
    "step_1": "kspace_encoding_step_1",
    "step_2": "kspace_encoding_step_2",
    **{name: name for name in ("average", "slice", "contrast", "phase", "repetition", "set", "segment")},
}
SEQUENCE = ("TR", "TE", "TI", "flipAngle_deg", "echo_spacing")
DETAILS = {  # the keys of `Header.details`, by section
    "subjectInformation": ("patientName", "patientWeight_kg", "patientID", "patientBirthdate", "patientGender"),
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
        "protocolName",
        "seriesDescription",
        "frameOfReferenceUID",
    ),
    "acquisitionSystemInformation": ("systemVendor", "systemModel", "institutionName", "stationName"),
}
PARAMETER_KINDS = {"userParameterLong": int, "userParameterDouble": float, "userParameterString": str}
FOV_IS_ASSUMED = "PecosFovIsAssumed"  # a user parameter, so that a made-up FOV stays known as such when written
