"""A user's program, which test_host.py runs in a process of its own under each setting of threads."""

import contextlib
import copy
import multiprocessing
import os
import pickle
import signal
import threading

import torch

import torchedu

ROWS = 200  # enough for the fused engine to use threads


def step(env):
    return env.step(env.fake_tensordict().set("action", torch.zeros(ROWS, 4)))["next", "reward"]


def rest_of_episode(env):
    return [step(env).tolist() for _ in range(int(env.state.year[0]), env.model.horizon)]


def in_worker(env, results):
    results.put(rest_of_episode(env))


def settings():
    return torch.__config__.parallel_info(), torch.get_rng_state().tolist(), threading.active_count()


def main():
    before = settings()
    scenario = torchedu.load_scenario("paper", {"simulation.horizon": 8, "simulation.burn_in": 2})
    env = torchedu.EducationEnv(scenario, ROWS, seed=1, action="box")
    env.reset()
    step(env)
    middle, expected = env.state, rest_of_episode(copy.deepcopy(env))
    assert rest_of_episode(pickle.loads(pickle.dumps(env))) == expected
    assert settings() == before
    matrix, target = torch.rand(4, 200, 200) + 50 * torch.eye(200), torch.ones(4, 200, 1)
    assert torch.allclose(matrix @ torch.linalg.solve(matrix, target), target, atol=1e-3)

    for method in sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())):
        context = multiprocessing.get_context(method)
        results = context.Queue()
        context.Process(target=in_worker, args=(env, results), daemon=True).start()
        assert results.get(timeout=60) == expected, method
    other_work = [torch.rand(2**power) for power in range(18) for _ in range(20)]  # takes any freed memory
    assert rest_of_episode(env) == expected and other_work

    signal.signal(signal.SIGINT, signal.default_int_handler)
    for trial in range(12):
        env.state = middle
        with contextlib.suppress(KeyboardInterrupt):
            timer = threading.Timer(0.003 * (trial + 1), os.kill, (os.getpid(), signal.SIGINT))
            timer.start()
            rest_of_episode(env)
            timer.join()
        done = int(env.state.year[0]) - 1
        assert rest_of_episode(env) == expected[done:]

    def after_the_main_thread():
        threading.main_thread().join()
        env.state = middle
        assert rest_of_episode(env) == expected
        print("all done")

    threading.Thread(target=after_the_main_thread).start()


if __name__ == "__main__":
    main()
