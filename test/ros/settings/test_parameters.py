import pytest
from rcl_interfaces.srv import DescribeParameters, GetParameters


@pytest.mark.parametrize(
    ("node", "parameters", "words"),
    [
        ("localizer", {"map_file": "absent.tif"}, "absent.tif"),
        ("localizer", {"datum": [95.0, 0.0]}, "datum must be [latitude, longitude]"),
        ("estimator", {"estimator.budget": 1.0}, "did you mean 'budget_s'"),
        ("estimator", {"sensor.fidelity_0": 1.5}, "sensor.fidelity_0 must be at most 1"),
        ("estimator", {"senors": ["a"]}, "did you mean 'sensors'"),
        ("driver", {"offsets.sensor": [1.0, 2.0]}, "[forward, left, up]"),
        ("driver", {"driver": "quspin"}, "quspin.port"),
    ],
)
def test_a_bad_parameter_ends_the_node_with_one_line(ros, node, parameters, words):
    process = ros.start_one(node, parameters)
    assert ros.wait_for_exit(process) == 2
    assert words in process.output and len(process.output.splitlines()) == 1


def test_parameters_are_described_and_a_whole_number_serves_as_a_float(ros):
    ros.start_one("estimator", {"estimator.budget_s": 1})
    names = ["estimator.budget_s", "estimator.policy"]
    answers = []
    for kind, name in ((DescribeParameters, "describe"), (GetParameters, "get")):
        client = ros.node.create_client(kind, f"estimator/{name}_parameters")
        ros.wait_until(client.service_is_ready)
        ros.wait_for_report("estimator")
        future = client.call_async(kind.Request(names=names))
        answers.append(ros.wait_until(future.result))
    budget, policy = answers[0].descriptors
    assert budget.description.endswith("[s]") and budget.floating_point_range[0].to_value == 600
    assert budget.read_only and "two-stage" in policy.additional_constraints
    assert answers[1].values[0].double_value == 1.0
