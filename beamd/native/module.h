/* What the files that make up the Python class share. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "engine.h"

typedef struct {
    PyObject_HEAD
    struct engine *engine;
} Engine;

void *refuse(const char *reason);
int to_path(PyObject *object, void *result);

/* Runs statements under the lock, with `engine` in scope. They must not call into Python:
 * a garbage collection there could let another thread take the GIL and then wait for the lock. */
#define LOCKED(...)                           \
    do {                                      \
        struct engine *engine = self->engine; \
        engine_lock(engine);                  \
        __VA_ARGS__;                          \
        udp_flush(engine);                    \
        engine_unlock(engine);                \
    } while (0)

#define METHOD(name) PyObject *method_##name(Engine *self, PyObject *args __attribute__((unused)))

/* module_lanes.c */
METHOD(open_leg);
METHOD(open_pipe);
METHOD(take_batch);
METHOD(give_batch);
METHOD(set_bridge);
METHOD(set_chain);
METHOD(bind_side);
METHOD(bridge_use);
METHOD(close_lane);
