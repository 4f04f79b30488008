"""The launch arguments that play a bag."""

from dataclasses import dataclass

from qmag_nav.settings import Settings, setting


@dataclass(frozen=True)
class ReplayOptions(Settings):
    bag: str = setting("", "A ROS 2 bag to play: its folder, or its .mcap or .db3 file.")
    rate: float = setting(1.0, "How many times faster to play it.", minimum=0.001, maximum=1000)
    loop: bool = setting(False, "Play it over and over.")
    paused: bool = setting(False, "Wait for a call of /rosbag2_player/resume.")
    also_play: str = setting("", "More topics of the bag to play, separated by commas.")

    @property
    def other_topics(self) -> list[str]:
        return ["/" + name.lstrip("/") for name in self.also_play.replace(",", " ").split()]
