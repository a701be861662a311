"""The columns of a results folder's CSV files. Those of events, picks and estimates are also the payload's keys."""

AXES = ("east", "north", "depth")
POSITION_COLUMNS = ("east_m", "north_m", "depth_m")
SIGMA_COLUMNS = ("sigma_east_m", "sigma_north_m", "sigma_depth_m")
COVARIANCE_COLUMNS = ("cov_east_north_m2", "cov_east_depth_m2", "cov_north_depth_m2")
QUALITY_COLUMNS = ("n_p", "n_s", "rms_s")
TENSOR_COLUMNS = ("m_nn", "m_ee", "m_dd", "m_ne", "m_nd", "m_ed")

EVENT_COLUMNS = (
    "event_id",
    "time",
    *POSITION_COLUMNS,
    *SIGMA_COLUMNS,
    "mw",
    "flags",
    "corner_hz",
    "pgv_m_s",
    *QUALITY_COLUMNS,
    *COVARIANCE_COLUMNS,
    "model_version",
    "locator",
    "sigma_mw",
    "ml",
    "confidence",
)
PICK_COLUMNS = ("event_id", "station", "phase", "time", "sigma_s", "probability", "deviation", "snr_db", "residual_s")
SPLIT_S_COLUMNS = ("wave", "second_time", "second_sigma_s", "second_residual_s")
# These follow `PICK_COLUMNS`, if any pick has a value for one of them.
PICK_DETAIL_COLUMNS = ("channel", "method", "polarity", *SPLIT_S_COLUMNS)
ESTIMATE_COLUMNS = ("event_id", "locator", *POSITION_COLUMNS, "confidence")
ORIGIN_COLUMNS = (
    "event_id",
    "locator",
    "time",
    *POSITION_COLUMNS,
    *SIGMA_COLUMNS,
    *COVARIANCE_COLUMNS,
    *QUALITY_COLUMNS,
)
MECHANISM_COLUMNS = ("event_id", "strike_deg", "dip_deg", "rake_deg", *TENSOR_COLUMNS, "uncertainty_deg")
MOTION_COLUMNS = (
    "motion_id",
    "time",
    "end",
    "state",
    "pgv_m_s",
    "station",
    "receivers",
    "clipped",
    "event_id",
    "kind",
    "back_azimuth_deg",
)
