"""Other tools on Q_cvx. Each is set up once, and then gives u(0) for one sample after another."""

import ctypes
import os
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from peer_problem import Array, DeviceSpace, Sample, StateSpace
from scipy import sparse

from pmpc.models import Problem

Peer = Callable[[Sample], Array]

LIMIT_S = 15


class Unsolved(Exception):
    """The peer says that it has no solution."""


def pyomo_highs(problem: Problem) -> Peer:
    """pmpc's own Pyomo model, kept in the persistent interface. The pattern is bounds."""
    from pyomo.contrib.solver.common.factory import SolverFactory

    from pmpc.models.problems import shared_model
    from pmpc.models.stability import pieces
    from pmpc.models.variables import fix_parameters

    model, solver = shared_model("Q_cvx", problem), SolverFactory("highs")
    for check in ("constraints", "vars", "params"):
        solver.config.auto_updates[f"check_for_new_or_removed_{check}"] = False
    spent_s = 0.0

    def solve(sample: Sample) -> Array:
        nonlocal spent_s
        fix_parameters(model, problem, sample.parameters)
        for column, each in enumerate(problem.actuators):
            choices = pieces(each)
            for k, side in enumerate(sample.pattern[:, column].tolist()):
                model.input[each.bus, k].bounds = choices[side].input
                model.frequency[each.bus, k].bounds = choices[side].frequency
        found = solver.solve(
            model,
            time_limit=spent_s + LIMIT_S,  # HiGHS counts all solves together
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        spent_s = solver._solver_model.getRunTime()
        if found.solution_status.name != "optimal":
            raise Unsolved(found.termination_condition.name)
        first = [model.input[i, 0] for i in model.controlled]
        found.solution_loader.load_vars(first)
        return np.array([variable.value for variable in first])

    return solve


def do_mpc(problem: Problem) -> Peer:
    """A discrete model on Ipopt, warm in its variables and multipliers, and told it is a QP."""
    import casadi
    import do_mpc

    system: Any = DeviceSpace(problem) if problem.actuators[0].device else StateSpace.of(problem)
    steps, count = system.steps, len(problem.actuators)
    model = do_mpc.model.Model("discrete", "SX")
    x = model.set_variable("_x", "x", (len(system.a), 1))
    u = model.set_variable("_u", "u", (len(system.weights), 1))
    p = model.set_variable("_tvp", "p", (len(problem.buses), 1))

    def times(matrix: Array, vector: Any) -> Any:
        return casadi.sparsify(casadi.DM(matrix)) @ vector

    model.set_rhs("x", times(system.a, x) + times(system.b, u) + times(system.g, p))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = steps, problem.step_s
    mpc.settings.store_lagr_multiplier = False
    mpc.settings.supress_ipopt_output()
    ipopt = dict.fromkeys(("hessian_constant", "jac_c_constant", "jac_d_constant"), "yes")
    ipopt |= {"warm_start_init_point": "yes"}
    numbers = {"mu_init": 1e-6, "warm_start_bound_push": 1e-8, "warm_start_mult_bound_push": 1e-8}
    mpc.settings.nlpsol_opts |= {f"ipopt.{key}": v for key, v in (ipopt | numbers).items()}
    mpc.set_objective(lterm=casadi.dot(casadi.DM(system.weights), u**2), mterm=casadi.DM(0))
    mpc.set_rterm(u=system.move_weights)
    mpc.set_nl_cons("output", times(system.c, x) + times(system.d, u), ub=1)
    forecast = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: forecast)
    mpc.setup()
    mpc.set_initial_guess()
    of_input = np.array([mpc.opt_x.f["_u", k, 0] for k in range(steps)])
    of_state = np.array([mpc.opt_x.f["_x", k + 1, 0, -1] for k in range(steps)])
    of_output = np.flatnonzero(mpc.nlp_cons_ub.full() == 1).reshape(steps, -1)
    variables = np.array([mpc._lb_opt_x.cat.full(), mpc._ub_opt_x.cat.full()])[..., 0]
    rows = np.array([mpc.nlp_cons_lb.full(), mpc.nlp_cons_ub.full()])[..., 0]

    def solve(sample: Sample) -> Array:
        injection = system.injection(sample.parameters)
        forecast.master = casadi.DM(np.vstack([injection, injection[-1:]]).ravel())
        variables[:, of_input], variables[:, of_state], rows[:, of_output] = system.bounds(sample)
        mpc._lb_opt_x.master, mpc._ub_opt_x.master = map(casadi.DM, variables)
        mpc._nlp_cons_lb, mpc._nlp_cons_ub = map(casadi.DM, rows)
        mpc.u0 = np.resize(sample.parameters.previous_input, len(system.weights))
        first = mpc.make_step(system.start(sample.parameters))
        if not mpc.solver_stats["success"]:
            raise Unsolved(mpc.solver_stats["return_status"])
        return first.ravel()[:count]

    return solve


class Stages:
    """The QP over (x₀, u₀, x₁, u₁, …, x_N), with each step's dynamics and then its outputs."""

    def __init__(self, problem: Problem) -> None:
        self.system = system = StateSpace.of(problem)
        self.steps, (self.states, self.inputs) = problem.horizon_steps, system.b.shape
        self.outputs, width = len(system.c), self.states + self.inputs
        size = self.steps * width + self.states
        block = sparse.csr_array(np.block([[system.a, system.b], [system.c, system.d]]))
        following = sparse.block_diag([np.eye(self.states), np.zeros(system.d.shape)])
        own, after = (sparse.eye_array(self.steps, self.steps + 1, k=k) for k in (0, 1))
        rows = sparse.kron(own, block, "csc") - sparse.kron(after, following, "csc")
        self.rows = sparse.csc_matrix(rows[:, :size])
        stage = np.concatenate([np.zeros(self.states), 2 * system.weights])
        self.hessian = sparse.csc_matrix(sparse.diags_array(np.resize(stage, size)))

    def bounds(self, sample: Sample) -> tuple[Array, Array]:
        """(low, high) of the variables, and of the rows."""
        system, bounds = self.system, self.system.bounds(sample)
        later = np.concatenate([bounds.input, bounds.state], axis=2).reshape(2, -1)
        variables = np.hstack([np.tile(system.start(sample.parameters), (2, 1)), later])
        drive = np.tile(-system.injection(sample.parameters) @ system.g.T, (2, 1, 1))
        return variables, np.concatenate([drive, bounds.output], axis=2).reshape(2, -1)

    def first_input(self, solution: Array) -> Array:
        return np.ravel(solution)[self.states : self.states + self.inputs]


def piqp_sparse(problem: Problem) -> Peer:
    """PIQP's backend for multistage problems, with only vectors updated. It has no warm start."""
    import piqp

    qp, solver = Stages(problem), piqp.SparseSolver()
    solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    equal = np.resize(np.arange(qp.states + qp.outputs) < qp.states, qp.rows.shape[0])
    begun = False

    def solve(sample: Sample) -> Array:
        nonlocal begun
        (x_l, x_u), rows = qp.bounds(sample)
        # PIQP drops a row that is free on both sides, and takes it back only with the matrix.
        h_l, h_u = np.clip(rows[:, ~equal], -1e3, 1e3)
        vectors = {"b": rows[0, equal], "h_l": h_l, "h_u": h_u, "x_l": x_l, "x_u": x_u}
        if begun:
            solver.update(**vectors)
        else:
            solver.setup(
                qp.hessian, np.zeros(len(x_l)), qp.rows[equal], G=qp.rows[~equal], **vectors
            )
            begun = True
        if (status := solver.solve()) != piqp.PIQP_SOLVED:
            raise Unsolved(status.name)
        return qp.first_input(solver.result.x)

    return solve


def hpipm(problem: Problem) -> Peer:
    """Riccati recursions over the stages, through casadi, started from the last solution."""
    import casadi

    qp = Stages(problem)
    hessian, rows = casadi.DM(qp.hessian), casadi.DM(qp.rows)
    structure = {
        "N": qp.steps,
        "nx": [qp.states] * (qp.steps + 1),
        "nu": [qp.inputs] * qp.steps + [0],
        "ng": [qp.outputs] * qp.steps + [0],
        "inf": 1e4,
        "error_on_fail": False,
        "hpipm": {"mode": "speed", "iter_max": 100, "warm_start": True},
    }
    solver = casadi.conic("qp", "hpipm", {"h": hessian.sparsity(), "a": rows.sparsity()}, structure)
    last = np.zeros(qp.rows.shape[1])

    def solve(sample: Sample) -> Array:
        (lbx, ubx), (lba, uba) = qp.bounds(sample)
        last[:] = (
            solver(h=hessian, a=rows, x0=last, lbx=lbx, ubx=ubx, lba=lba, uba=uba)["x"].full().T
        )
        if not solver.stats()["success"]:
            raise Unsolved(f"status {solver.stats()['return_status']}")
        return qp.first_input(last).copy()

    return solve


def acados(problem: Problem) -> Peer:
    """Generated C code: one real-time iteration, which solves a QP, on HPIPM with a warm start.

    The only wheel, comma-deps-acados, would overwrite casadi. So it is installed in a folder of
    its own, which is searched last.
    """
    import casadi

    sys.path.append(os.environ["PMPC_ACADOS"])
    wheel = import_module("acados")
    os.environ |= {"ACADOS_SOURCE_DIR": wheel.DIR, "TERA_PATH": wheel.TERA_PATH}
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = wheel.TEMPLATE_DIR
    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        ctypes.CDLL(f"{wheel.LIB_DIR}/lib{name}.so", ctypes.RTLD_GLOBAL)
    template = import_module("acados.acados_template")

    system, steps, ocp = StateSpace.of(problem), problem.horizon_steps, template.AcadosOcp()
    (states, inputs), speeds = system.b.shape, sorted(system.speed.values())
    x, u, p = (casadi.SX.sym(*each) for each in zip("xup", (states, inputs, states), strict=True))
    ocp.model.name, ocp.model.x, ocp.model.u, ocp.model.p = "swing", x, u, p
    ocp.model.disc_dyn_expr = casadi.sparsify(system.a) @ x + casadi.sparsify(system.b) @ u + p
    ocp.dims.N, ocp.parameter_values = steps, np.zeros(states)
    ocp.cost.W, ocp.cost.yref = np.diag(system.weights) / problem.step_s, np.zeros(inputs)
    ocp.cost.Vx, ocp.cost.Vu = np.zeros((inputs, states)), np.eye(inputs)
    limits = ocp.constraints
    limits.x0, limits.C, limits.D = np.zeros(states), system.c, system.d
    limits.idxbu, limits.idxbx, limits.idxbx_e = np.arange(inputs), *np.array([speeds] * 2)
    sizes = {"bu": inputs, "bx": len(speeds), "bx_e": len(speeds), "g": len(system.c)}
    for kind, size in sizes.items():
        setattr(limits, f"l{kind}", -np.ones(size))
        setattr(limits, f"u{kind}", np.ones(size))
    options = ocp.solver_options
    options.tf, options.integrator_type = steps * problem.step_s, "DISCRETE"
    options.qp_solver_warm_start, options.qp_solver_iter_max = 1, 200
    folder = tempfile.TemporaryDirectory()
    ocp.code_export_directory = folder.name
    solver = template.AcadosOcpSolver(ocp, json_file=f"{folder.name}/ocp.json")

    def solve(sample: Sample, kept: object = folder) -> Array:
        on_input, on_state, on_output = (np.clip(each, -1e4, 1e4) for each in system.bounds(sample))
        drive, on_speed = system.injection(sample.parameters) @ system.g.T, on_state[:, :, speeds]
        for k in range(steps):
            solver.set(k, "p", drive[k])
        for side, end in enumerate("lu"):
            solver.constraints_set(0, f"{end}bx", system.start(sample.parameters))
            for k in range(steps):
                solver.constraints_set(k, f"{end}bu", on_input[side, k])
                solver.constraints_set(k, f"{end}g", on_output[side, k])
                solver.constraints_set(k + 1, f"{end}bx", on_speed[side, k])
        if status := solver.solve():
            raise Unsolved(f"status {status}")
        return solver.get(0, "u")

    return solve


PEERS: dict[str, Callable[[Problem], Peer]] = {
    "Pyomo + HiGHS": pyomo_highs,
    "do-mpc": do_mpc,
    "PIQP": piqp_sparse,
    "HPIPM": hpipm,
} | ({"acados": acados} if os.getenv("PMPC_ACADOS") else {})
