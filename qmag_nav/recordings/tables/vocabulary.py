"""The one list of the columns that any command reads, and of the headings that mean them."""

from qmag_nav.recordings.tables.columns import Column


def _column(name: str, quantity: str, aliases: str = "", *synonyms: str) -> Column:
    return Column(name, tuple(aliases.split()), (), "number", False, quantity, synonyms)


def _label(name: str, aliases: str) -> Column:
    return Column(name, tuple(aliases.split()), kind="text", required=False)


def _each(pattern: str, prefixes: str) -> str:
    return " ".join(pattern.format(prefix) for prefix in prefixes.split())


_TIMES = (
    "timestamp datetime utc unix_time time_unix epoch stamp t seconds utc_time time_utc "
    "utc_timestamp unix_timestamp gps_time time_gps gnss_time gps_seconds time_of_day "
    "seconds_of_day sod gps_tow tow time_of_week tt hhmmss elapsed_time elapsed time_boot uptime "
    "millis micros reading_time"
)
_CLOCK_PATTERNS = ("hh:mm:ss", "hh:mm:ss.s", "hh:mm:ss.ss", "hh:mm:ss.sss")
TIME = Column(
    "time",
    tuple(_TIMES.split()),
    ("utc", "gmt", "iso", "unix", "z", "of_day", *_CLOCK_PATTERNS),
    kind="time",
    quantity="time",
)
_DATE_PATTERNS = ("yyyymmdd", "yymmdd", "ddmmyyyy", "ddmmyy", "mmddyyyy", "mmddyy")
DATE = Column(
    "date",
    ("utc_date", "gps_date", "flight_date", "survey_date", "reading_date", *_DATE_PATTERNS),
    ("utc", *_DATE_PATTERNS),
    kind="text",
    required=False,
)

_DATUMS = "gps gnss wgs84 gda94 gda2020 nad83 etrs89"
_SENSORS = "sensor fish towfish tow bird probe payload sling magnetometer mag"
AT_SENSOR = _SENSORS.replace(" ", "|")
"""Is in the heading of a sensor's own place, which a survey prefers to the vehicle's."""


def _of_sensor(names: str, sensors: str = _SENSORS) -> str:
    return " " + " ".join(_each(f"{{0}}_{name} {name}_{{0}}", sensors) for name in names.split())


LATITUDE = Column(
    "latitude",
    ("lat", *(_each("{0}_latitude {0}_lat", _DATUMS) + _of_sensor("latitude lat")).split()),
    ("n", "s", "north", "south", "deg_s", "wgs84"),
    quantity="degrees",
    synonyms=("lat",),
)
LONGITUDE = Column(
    "longitude",
    (
        "lon",
        "long",
        "lng",
        *_each("{0}_longitude {0}_lon {0}_long", _DATUMS).split(),
        *_of_sensor("longitude lon long").split(),
    ),
    ("e", "w", "east", "west", "deg_w", "wgs84"),
    quantity="degrees",
    synonyms=("lon",),
)
X, Y = (
    _column(
        f"{axis}_m",
        "length",
        f"{axis} {way}ing {way} utm_{way[0]} utm_{axis} utm_{way}ing {way}_mga pos_{axis} "
        f"position_{axis}{_of_sensor(f'{way}ing {way}')}{_of_sensor(axis, 'fish towfish bird')}",
        axis,
    )
    for axis, way in (("x", "east"), ("y", "north"))
)
Z = _column("z_m", "length", "z pos_z position_z", "z")
# Those that can only be altitudes come before those that are often heights above the ground.
ALTITUDE = _column(
    "altitude_m",
    "length",
    _each("{0}_altitude {0}_alt {0}_height {0}_ht {0}_elevation {0}_elev {0}_z", "gps gnss")
    + " "
    + _each("altitude_{0} alt_{0} height_{0} {0}_altitude {0}_alt {0}_height", "msl amsl asl gps")
    + " height_ell ellipsoidal_height ellipsoid_height alt_ellipsoid hae amsl msl"
    + " altitude alt elevation elev height ins_alt ins_altitude baro_alt"
    + _of_sensor("altitude alt elevation", "sensor mag payload"),
    "altitude",
)
DEPTH = _column("depth_m", "length", "depth" + _of_sensor("depth"), "depth")
FLOOR = _label("floor", "storey floor_id floor_number")
LINE_NAME = _label(
    "line", "line_number_segment line_number line_id line_no flight_line line_name fltline track_id"
)

# What a sensor read comes before what was made of it, which may have lost its core field.
_FIELDS = (
    "total_field field total tmi mag magnetic_field f total_magnetic_intensity "
    "total_magnetic_field total_intensity mag_total b_total mag_field reading nt "
    "mag_comp comp_mag mag_raw raw_mag mag_uncomp mag_uncmp mag_1 mag_2 "
    "reading_1 reading_2 top_rdg bottom_rdg mag_corr mag_final final_mag mag_lev mag_com mag_uncom "
    + " ".join(_each("mag_{}_" + state, "1 2 3 4 5 6") for state in ("c", "uc"))
)
FIELD = Column("field_nt", tuple(_FIELDS.split()), quantity="field", synonyms=("field",))
MORE_FIELDS = tuple(_column(f"field_nt_{number}", "field") for number in range(2, 17))
ANOMALY = _column(
    "anomaly_nt", "field", "total_field_anomaly anomaly magnetic_anomaly mag_anomaly tfa rmi"
)
DIURNAL = _column("diurnal_nt", "field", "diurnal base_mag mag_base")
BASE = _column("base_nt", "field", "base base_station variation")
SIGMA = _column("sigma_nt", "field")
VECTOR = tuple(
    _column(
        f"mag_{axis}",
        "field",
        _each("{}_" + axis, "b field magnetic_field magnetometer m b1 b2 mag1 mag2")
        + _each(f" {axis}_{{}}", "nt ut µt gauss"),
    )
    for axis in "xyz"
)
"""The field's components. Along forward, left and up: levelled, unless there is a `TILT`."""
FLUX = tuple(
    Column(
        f"flux_{axis}_nt",
        tuple(
            _each("{}_" + axis, "flux fluxgate vector flux_a flux_b flux_c flux_d mag b m").split()
        ),
        quantity="field",
    )
    for axis in "xyz"
)
"""The vector magnetometer of a calibration. Each of the two triples stands in for the other."""

VELOCITY, OTHER_VELOCITY = (
    tuple(
        _column(
            f"vel_{way}_mps",
            "speed",
            f"vel_{way} velocity_{way} {way}_velocity v_{way} vel_{way[0]} v{way[0]} ins_v{way[0]}",
        )
        for way in ways
    )
    for ways in (("east", "north"), ("west", "up", "down"))
)
PLACE = tuple(_column(f"odom_{axis}_m", "length", f"odom_{axis} odometry_{axis}") for axis in "xy")
HEIGHT = _column("odom_z_m", "length", "odom_z odometry_z")
INS = _column("ins_latitude", "degrees", "ins_lat"), _column("ins_longitude", "degrees", "ins_lon")
YAW = _column("yaw_rad", "radians", "odom_yaw_rad")
# Only these headings: a bare `pitch` is as often in degrees, and positive with the nose up.
TILT = tuple(_column(f"{name}_rad", "radians", f"odom_{name}_rad") for name in ("roll", "pitch"))
HEADING = _column("heading_deg", "degrees")
"""In place of the yaw: clockwise from true north."""
SPEEDS = (
    _column("vel_forward_mps", "speed", "vel_forward forward_velocity forward_speed"),
    _column("airspeed_mps", "speed", "airspeed true_airspeed tas"),
    _column("indicated_airspeed_mps", "speed", "indicated_airspeed calibrated_airspeed ias cas"),
    _column("water_speed_mps", "speed", "water_speed speed_through_water stw"),
)
"""Along the heading. Any of them may have a `SIDEWAYS` part."""
SIDEWAYS = _column("vel_left_mps", "speed", "vel_left left_velocity")
BEARING = _column("true_heading_deg", "degrees", "true_heading heading_true heading hdg")
"""Less sure names for `HEADING`, which count only where a speed needs one."""
SENSOR = _label("sensor", "sensor_id")
OFFSET = tuple(
    _column(f"offset_{way}_m", "length", f"offset_{way}") for way in ("forward", "left", "up")
)
OFFSET_SIGMA = _column("offset_sigma_m", "length", "offset_sigma")
# No aliases: a column that was logged as the truth must never steer the tracker by accident.
GNSS = (
    _column("gnss_latitude", "degrees"),
    _column("gnss_longitude", "degrees"),
    _column("gnss_sigma_m", "length", "gnss_sigma"),
)

VALID = _label("valid", "is_valid validity data_valid valid_flag flag_valid ok")
FIELD_VALID = _label("field_valid", "mag_valid valid_mag mag_ok mag_lock sq")
FIX_VALID = _label(
    "fix_valid", _each("{0}_valid {0}_fix {0}_quality", "gps gnss") + " fix_quality fix_type fix"
)

VOCABULARY = (
    *(TIME, DATE, LATITUDE, LONGITUDE, X, Y, Z, ALTITUDE, FLOOR, LINE_NAME),
    *(FIELD, ANOMALY, DIURNAL, BASE, SIGMA, *VECTOR, *FLUX),
    *(*VELOCITY, *PLACE, YAW, SENSOR, *OFFSET, *GNSS, VALID, FIELD_VALID, FIX_VALID),
    *(*TILT, HEADING, DEPTH, *MORE_FIELDS, *OTHER_VELOCITY, HEIGHT, *INS, OFFSET_SIGMA),
    *(*SPEEDS, SIDEWAYS, BEARING),
)
RELEVANT = (
    "mag|field|tmi|flux|anom|resid|diurn|igrf|base|lat|lon|east|north|alt|elev|height|depth|baro"
    "|time|date|layback|offset|vel|speed|odom|^ins|yaw|head|roll|pitch|[nμu]t$"
)
"""Is in the heading of a column that the summary names, if it goes unused."""
