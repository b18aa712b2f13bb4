"""Header XML written by hand, so that the reader is not tested against the product's own writer."""


def space(name, matrix, fov):
    def triple(tag, values):
        if values is None:
            return ""
        inside = "".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", values, strict=True) if v is not None)
        return f"<{tag}>{inside}</{tag}>"

    return f"<{name}>{triple('matrixSize', matrix)}{triple('fieldOfView_mm', fov)}</{name}>"


def limit(name, minimum, maximum, center):
    return f"<{name}><minimum>{minimum}</minimum><maximum>{maximum}</maximum><center>{center}</center></{name}>"


def encoding(
    encoded=(256, 96, 1), encoded_fov=(400, 150, 5), recon=(128, 96, 1), fov=(200, 150, 5), limits="", more=""
):
    return (
        f"<encoding>{space('encodedSpace', encoded, encoded_fov)}{space('reconSpace', recon, fov)}"
        f"<encodingLimits>{limits}</encodingLimits><trajectory>cartesian</trajectory>{more}</encoding>"
    )


def document(*parts):
    return (
        f'<?xml version="1.0"?>\n<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{"".join(parts)}</ismrmrdHeader>'
    )


def parameter(kind, name, value):
    return f"<userParameter{kind}><name>{name}</name><value>{value}</value></userParameter{kind}>"


FULL = document(
    "<subjectInformation><patientName>Müller^Zoë</patientName><patientWeight_kg>61.5</patientWeight_kg>"
    "<patientID>P-17</patientID><patientBirthdate>1970-02-03</patientBirthdate><patientGender>F</patientGender>"
    "</subjectInformation>"
    "<studyInformation><studyDate>2024-05-06</studyDate><studyTime>11:08:31</studyTime><studyID>7</studyID>"
    "<studyInstanceUID>1.2.826.0.1.3680043.8.498.1</studyInstanceUID></studyInformation>"
    "<measurementInformation><patientPosition>HFS</patientPosition><protocolName>gre</protocolName>"
    "</measurementInformation>"
    "<acquisitionSystemInformation><systemVendor>Acme</systemVendor><systemFieldStrength_T>0.05</systemFieldStrength_T>"
    "<relativeReceiverNoiseBandwidth>0.79</relativeReceiverNoiseBandwidth><receiverChannels>4</receiverChannels>"
    "</acquisitionSystemInformation>"
    "<experimentalConditions><H1resonanceFrequency_Hz>2128874</H1resonanceFrequency_Hz></experimentalConditions>",
    encoding(
        limits=limit("kspace_encoding_step_1", 0, 71, 24) + limit("slice", 0, 2, 0),
        more="<trajectoryDescription><identifier>ConventionalEPI</identifier>"
        + parameter("Long", "rampUpTime", 160)
        + parameter("Double", "dwellTime", 3.1)
        + "</trajectoryDescription><parallelImaging><accelerationFactor>"
        "<kspace_encoding_step_1>3</kspace_encoding_step_1><kspace_encoding_step_2>1</kspace_encoding_step_2>"
        "</accelerationFactor><calibrationMode>embedded</calibrationMode></parallelImaging>",
    ),
    "<sequenceParameters><TR>400</TR><TE>4.92</TE><TE>7.38</TE><flipAngle_deg>60</flipAngle_deg></sequenceParameters>",
    f"<userParameters>{parameter('Long', 'BitsStored', 12)}{parameter('String', 'site', '007')}</userParameters>",
)
