"""`ulna ros`: a client of a cell that is also a ROS 2 node. See docs/ros.md."""
