"""The models, in MuJoCo's own format."""

import itertools


def _world(bodies: str, motors: list[str], gear: float) -> str:
    """Each geom meets only the floor, unless it says otherwise."""
    actuators = "".join(f'<motor joint="{name}" gear="{gear}"/>' for name in motors)
    return f"""
    <mujoco>
      <compiler angle="radian"/>
      <option timestep="0.004"/>
      <default><geom contype="0" friction="0.8"/><joint axis="0 1 0"/></default>
      <worldbody><geom type="plane" size="9 9 1" contype="1"/>{bodies}</worldbody>
      <actuator>{actuators}</actuator>
    </mujoco>"""


def _joint(name: str, low: float, high: float, axis: str = "0 1 0") -> str:
    return f'<joint name="{name}" axis="{axis}" range="{low} {high}" damping=".3" armature=".01"/>'


def _limb(at: str, joints: str, length: float, radius: float, rest: str, solid: int = 1) -> str:
    """A capsule that hangs from its joints."""
    shape = f'fromto="0 0 0 0 0 -{length}" size="{radius}" conaffinity="{solid}"'
    return f'<body pos="{at}">{joints}<geom type="capsule" {shape}/>{rest}</body>'


def quadruped() -> str:
    """Twelve motors, and contacts at the feet and under the trunk."""
    legs, motors = "", []
    for k, (x, y) in enumerate(itertools.product((-0.2, 0.2), (-0.13, 0.13))):
        side, hip, knee = names = [f"{part}{k}" for part in ("side", "hip", "knee")]
        foot = '<geom pos="0 0 -0.16" size="0.025"/>'
        shank = _limb("0 0 -0.16", _joint(knee, -1.2, 0.1), 0.16, 0.015, foot, 0)
        joints = _joint(side, -0.4, 0.4, "1 0 0") + _joint(hip, -0.5, 0.8)
        legs, motors = legs + _limb(f"{x} {y} 0", joints, 0.16, 0.025, shank, 0), motors + names
    trunk = '<geom type="capsule" fromto="-0.2 0 0 0.2 0 0" size="0.08" density="700"/>'
    return _world(f'<body pos="0 0 0.5"><freejoint/>{trunk}{legs}</body>', motors, 5)


def humanoid() -> str:
    """Fourteen motors, and 23 contacts with the floor."""
    limbs, motors = "", []
    for k, y in enumerate((-1, 1)):
        parts = ("side", "hip", "knee", "ankle", "lift", "shoulder", "elbow")
        side, hip, knee, ankle, lift, shoulder, elbow = names = [f"{part}{k}" for part in parts]
        sole = '<geom type="capsule" fromto="-0.06 0 0 0.14 0 0" size="0.035"/>'
        foot = f'<body pos="0 0 -0.42">{_joint(ankle, -0.7, 0.7)}{sole}</body>'
        shank = _limb("0 0 -0.4", _joint(knee, -0.05, 2.4), 0.34, 0.05, foot)
        joints = _joint(side, -0.5, 0.5, "1 0 0") + _joint(hip, -1.8, 0.4)
        limbs += _limb(f"0 {0.1 * y} -0.3", joints, 0.36, 0.06, shank)
        forearm = _limb("0 0 -0.28", _joint(elbow, -2.2, 0.05), 0.26, 0.035, "")
        joints = _joint(lift, -1.2, 1.2, "1 0 0") + _joint(shoulder, -2.5, 1)
        limbs += _limb(f"0 {0.2 * y} 0.2", joints, 0.26, 0.04, forearm)
        motors += names
    trunk = '<geom type="capsule" fromto="0 0 -0.2 0 0 0.15" size="0.12"/>'
    head = '<geom pos="0 0 0.38" size="0.09"/>'
    return _world(f'<body pos="0 0 1.25"><freejoint/>{trunk}{head}{limbs}</body>', motors, 20)


def stack() -> str:
    """Three boxes, dropped on one another."""
    box = '<body pos="0 0 {}"><freejoint/><geom type="box" size="{} 0.05" contype="1"/></body>'
    sizes = ("0.2 0.2", "0.15 0.15", "0.1 0.1")
    return _world("".join(box.format(0.07 + 0.12 * k, s) for k, s in enumerate(sizes)), [], 0)


MODELS = {"quadruped": quadruped, "humanoid": humanoid, "stack of boxes": stack}
