"""The localizer's transforms."""


def tf_message_class() -> type | None:
    """None where tf2_msgs is absent, as it is from the wheels that the demo runs on."""
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        return None
    return TFMessage
