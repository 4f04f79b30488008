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
    "millis micros"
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
    ("utc_date", "gps_date", "flight_date", "survey_date", *_DATE_PATTERNS),
    ("utc", *_DATE_PATTERNS),
    kind="text",
    required=False,
)

_DATUMS = "gps gnss wgs84 gda94 gda2020 nad83 etrs89"
LATITUDE = Column(
    "latitude",
    ("lat", *_each("{0}_latitude {0}_lat", _DATUMS).split()),
    ("n", "wgs84"),
    quantity="degrees",
    synonyms=("lat",),
)
LONGITUDE = Column(
    "longitude",
    ("lon", "long", "lng", *_each("{0}_longitude {0}_lon {0}_long", _DATUMS).split()),
    ("e", "wgs84"),
    quantity="degrees",
    synonyms=("lon",),
)
X = _column(
    "x_m", "length", "x easting east utm_e utm_x utm_easting east_mga pos_x position_x", "x"
)
Y = _column(
    "y_m", "length", "y northing north utm_n utm_y utm_northing north_mga pos_y position_y", "y"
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
    + " altitude alt elevation elev height",
    "altitude",
)
FLOOR = _label("floor", "storey floor_id floor_number")
LINE_NAME = _label(
    "line", "line_number_segment line_number line_id line_no flight_line line_name fltline track_id"
)

# What a sensor read comes before what was made of it, which may have lost its core field.
_FIELDS = (
    "total_field field total tmi mag magnetic_field f total_magnetic_intensity "
    "total_magnetic_field total_intensity mag_total b_total mag_field reading nt "
    "mag_comp comp_mag mag_raw raw_mag mag_uncomp mag_uncmp mag_1 mag_2 "
    "reading_1 reading_2 top_rdg bottom_rdg mag_corr mag_final final_mag mag_lev"
)
FIELD = Column("field_nt", tuple(_FIELDS.split()), quantity="field", synonyms=("field",))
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
        _each("{}_" + axis, "b field magnetic_field magnetometer m b1 b2 mag1 mag2"),
    )
    for axis in "xyz"
)
"""The field's components. Along forward, left and up: levelled, unless there is a `TILT`."""
FLUX = tuple(
    Column(
        f"flux_{axis}_nt",
        tuple(_each("{}_" + axis, "flux fluxgate vector mag b m").split()),
        quantity="field",
    )
    for axis in "xyz"
)
"""The vector magnetometer of a calibration. Each of the two triples stands in for the other."""

VELOCITY = tuple(
    _column(
        f"vel_{way}_mps",
        "speed",
        f"vel_{way} velocity_{way} {way}_velocity v_{way} vel_{way[0]} v{way[0]}",
    )
    for way in ("east", "north")
)
PLACE = tuple(_column(f"odom_{axis}_m", "length", f"odom_{axis} odometry_{axis}") for axis in "xy")
YAW = _column("yaw_rad", "radians", "odom_yaw_rad")
# Only these headings: a bare `pitch` is as often in degrees, and positive with the nose up.
TILT = tuple(_column(f"{name}_rad", "radians", f"odom_{name}_rad") for name in ("roll", "pitch"))
HEADING = _column("heading_deg", "degrees")
"""In a survey, in place of the yaw: clockwise from true north."""
SENSOR = _label("sensor", "sensor_id")
OFFSET = tuple(
    _column(f"offset_{way}_m", "length", f"offset_{way}") for way in ("forward", "left", "up")
)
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
    *(*TILT, HEADING),
)
