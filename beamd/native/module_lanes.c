/* The Python class's methods for lanes. _engine.pyi documents each. */
#include "module.h"

#include <sys/eventfd.h>

/* A converter for "O&": bytes to a pointer at a lane's key. */
static int to_key(PyObject *object, void *result)
{
    char **key = result;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(object, key, &size) < 0)
        return 0;
    return (size == LANE_KEY && !is_zero_16((uint8_t *)*key)) || refuse("a lane's key is 16 bytes, not all zero");
}

/* Parses the arguments of a method whose first is a lane's key, and declares `key` and `lane`. */
#define PARSE_KEY(format, ...)                                                \
    const uint8_t *key;                                                       \
    struct lane *lane __attribute__((unused));                                \
    if (!PyArg_ParseTuple(args, "O&" format, to_key, &key, ##__VA_ARGS__))    \
    return NULL

static PyObject *none_if(const struct lane *lane)
{
    return lane ? Py_NewRef(Py_None) : refuse("no such lane, and no room for one");
}

METHOD(open_leg)
{
    PARSE_KEY("");
    LOCKED(lane = lane_open(engine, key, LANE_LEG));
    return none_if(lane);
}

METHOD(open_pipe)
{
    int doorbell;
    PARSE_KEY("i", &doorbell);
    LOCKED(if ((lane = lane_open(engine, key, LANE_PIPE))) lane->pipe.doorbell = doorbell);
    return none_if(lane);
}

METHOD(take_batch)
{
    struct batch *batch = NULL;
    PARSE_KEY("");
    LOCKED(if ((lane = lane_find(engine, key, LANE_PIPE))) {
        eventfd_t ignored;
        if ((batch = pipe_take(engine, &lane->pipe)) && !lane->pipe.count)
            eventfd_read(lane->pipe.doorbell, &ignored);
    });
    PyObject *result = PyBytes_FromStringAndSize(batch ? (char *)batch->data : "", batch ? (Py_ssize_t)batch->size : 0);
    free(batch);
    return result;
}

METHOD(give_batch)
{
    struct path from;
    const uint8_t *data;
    Py_ssize_t size;
    double now;
    if (!PyArg_ParseTuple(args, "O&y#d", to_path, &from, &data, &size, &now))
        return NULL;
    LOCKED(engine->now = now; pipe_receive(engine, &from, data, (size_t)size));
    Py_RETURN_NONE;
}

METHOD(set_bridge)
{
    double ends_at, soft_rate, hard_rate;
    unsigned width;
    PARSE_KEY("dddI", &ends_at, &soft_rate, &hard_rate, &width);
    if (!width || width > REPLAY_WINDOW)
        return refuse("the window's width is out of range");
    LOCKED(if ((lane = lane_open(engine, key, LANE_BRIDGE))) {
        lane->bridge.ends_at = ends_at;
        lane->bridge.soft_rate = soft_rate;
        lane->bridge.hard_rate = hard_rate;
        lane->bridge.window_width = width;
    });
    return none_if(lane);
}

METHOD(set_chain)
{
    double ends_at, rate;
    PARSE_KEY("dd", &ends_at, &rate);
    LOCKED(if ((lane = lane_open(engine, key, LANE_CHAIN))) {
        lane->bridge.ends_at = ends_at;
        lane->bridge.hard_rate = rate;
    });
    return none_if(lane);
}

METHOD(bind_side)
{
    struct path path;
    int second;
    PARSE_KEY("pO&", &second, to_path, &path);
    LOCKED(if ((lane = lane_find(engine, key, LANE_BRIDGE)) || (lane = lane_find(engine, key, LANE_CHAIN)))
               lane->bridge.sides[second].target = (struct target){path, LONG_AGO});
    return none_if(lane);
}

METHOD(bridge_use)
{
    double last_forwarded = 0;
    bool over_soft_rate = false;
    PARSE_KEY("");
    LOCKED(if ((lane = lane_find(engine, key, LANE_BRIDGE))) {
        last_forwarded = lane->bridge.last_forwarded;
        over_soft_rate = lane->bridge.over_soft_rate;
    });
    return Py_BuildValue("dN", last_forwarded, PyBool_FromLong(over_soft_rate));
}

METHOD(close_lane)
{
    PARSE_KEY("");
    LOCKED(lane_close(engine, key));
    Py_RETURN_NONE;
}
