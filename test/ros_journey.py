"""A simulated journey as messages, for a localizer that is fed by hand."""

from geometry_msgs.msg import Point, Vector3
from nav_msgs.msg import Odometry
from sensor_msgs.msg import MagneticField
from std_msgs.msg import Header

from qmag_nav.fieldmap.frames import MapFrame
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.resources import shipped_file
from qmag_nav.ros.messages.poses import yaw_quaternion
from qmag_nav.ros.messages.ramsey import to_stamp
from qmag_nav.simulation.world import SimulationSettings, World

START_S = 1_750_000_000.0


class Journey:
    """Times are seconds into the journey, which begins at `start_s` on the clock."""

    def __init__(self, start_s=START_S, **simulation):
        self.start_s = start_s
        self.field_map = open_map(shipped_file("maps/synthetic.tif"))
        self.world = World(self.field_map, SimulationSettings(**simulation), start_s)
        self.plane = MapFrame(*self.field_map.grid.centre)

    def place(self, time_s=0.0):
        return list(self.world.pose(self.start_s + time_s)[:2])

    def odometry(self, time_s):
        sample = self.world.odometry(self.start_s + time_s)
        message = Odometry(header=Header(stamp=to_stamp(sample.time_s), frame_id="odom"))
        message.pose.pose.position = Point(x=float(sample.x_m), y=float(sample.y_m))
        message.pose.pose.orientation = yaw_quaternion(sample.yaw_rad)
        return message

    def mag(self, time_s, added_nt=0.0, frame="mag"):
        field_nt = float(self.world.field_nt(self.start_s + time_s)) + added_nt
        return MagneticField(
            header=Header(stamp=to_stamp(self.start_s + time_s), frame_id=frame),
            magnetic_field=Vector3(x=0.6e-9 * field_nt, z=-0.8e-9 * field_nt),
        )

    def time_of(self, message):
        return stamp_s(message.header.stamp) - self.start_s

    def error_m(self, pose, plane=None):
        """From a pose message to the truth."""
        x, y = (plane or self.plane).to_map(*self.place(self.time_of(pose)))
        position = pose.pose.pose.position
        return abs(complex(position.x - x, position.y - y))
