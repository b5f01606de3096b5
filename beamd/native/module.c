/* The engine as a Python class. _engine.pyi documents each method. */
#include "module.h"

#include <openssl/crypto.h>
#include <sys/eventfd.h>

void *refuse(const char *reason)
{
    PyErr_SetString(PyExc_ValueError, reason);
    return NULL;
}

/* A converter for "O&": None or (host, port, scope, source, lane) to a struct path. */
int to_path(PyObject *object, void *result)
{
    struct path *path = memset(result, 0, sizeof *path);
    const char *host, *source, *lane;
    Py_ssize_t host_size, source_size, lane_size;
    if (object == Py_None)
        return 1;
    if (!PyTuple_Check(object))
        return refuse("a path is a tuple") != NULL;
    if (!PyArg_ParseTuple(object, "y#HIy#y#", &host, &host_size, &path->port, &path->scope, &source, &source_size,
                          &lane, &lane_size))
        return 0;
    if (lane_size && lane_size != LANE_KEY)
        return refuse("a lane's key is 16 bytes") != NULL;
    if ((host_size != 4 && host_size != 16) || (source_size && source_size != host_size))
        return refuse("a path's addresses must both be 4 or 16 bytes") != NULL;
    path->address_size = (uint16_t)host_size;
    memcpy(path->host, host, (size_t)host_size);
    memcpy(path->source, source, (size_t)source_size);
    memcpy(path->lane, lane, (size_t)lane_size);
    return 1;
}

static PyObject *from_path(const struct path *path)
{
    Py_ssize_t size = path->address_size;
    if (!size)
        return Py_NewRef(Py_None);
    return Py_BuildValue("y#HIy#y#", path->host, size, path->port, path->scope, path->source,
                         path_has_source(path) ? size : 0, path->lane, (Py_ssize_t)(path_has_lane(path) ? LANE_KEY : 0));
}

/* Only calls that hold the GIL add or remove peers, so the result needs no lock to stay valid. */
static struct peer *find_peer(Engine *self, unsigned id)
{
    return id < MAX_PEERS && self->engine->peers[id] ? self->engine->peers[id] : refuse("no such peer");
}

/* Parses the arguments of a method whose first is a peer id, and declares `peer`. */
#define PARSE_PEER(format, ...)                                                                       \
    unsigned id;                                                                                      \
    struct peer *peer;                                                                                \
    if (!PyArg_ParseTuple(args, "I" format, &id, ##__VA_ARGS__) || !(peer = find_peer(self, id)))     \
    return NULL

METHOD(fileno) { return PyLong_FromLong(self->engine->wake_python); }

METHOD(turns) { return PyLong_FromUnsignedLong(self->engine->turns); }

METHOD(cipher_library) { return PyUnicode_FromString(self->engine->sealer->library); }

METHOD(run)
{
    Py_BEGIN_ALLOW_THREADS
    engine_run(self->engine);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

METHOD(step)
{
    double now;
    if (!PyArg_ParseTuple(args, "d", &now))
        return NULL;
    engine_step(self->engine, now);
    Py_RETURN_NONE;
}

METHOD(wake)
{
    eventfd_write(self->engine->wake_loop, 1);
    Py_RETURN_NONE;
}

METHOD(stop)
{
    LOCKED(engine->stopping = true);
    return method_wake(self, NULL);
}

METHOD(set_tun)
{
    int tun, ok;
    if (!PyArg_ParseTuple(args, "i", &tun))
        return NULL;
    LOCKED(ok = engine_attach(engine, &engine->tun, tun));
    return ok ? Py_NewRef(Py_None) : PyErr_SetFromErrno(PyExc_OSError);
}

METHOD(set_sockets)
{
    int udp4, udp6, ok;
    if (!PyArg_ParseTuple(args, "ii", &udp4, &udp6))
        return NULL;
    LOCKED(ok = engine_attach(engine, &engine->udp4, udp4) && engine_attach(engine, &engine->udp6, udp6));
    return ok ? Py_NewRef(Py_None) : PyErr_SetFromErrno(PyExc_OSError);
}

METHOD(set_mtu)
{
    unsigned short mtu;
    if (!PyArg_ParseTuple(args, "H", &mtu))
        return NULL;
    LOCKED(engine->mtu = mtu);
    Py_RETURN_NONE;
}

METHOD(set_mac1_key)
{
    const char *key;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &key, &size))
        return NULL;
    if (size != KEY_SIZE)
        return refuse("the key has 32 bytes");
    LOCKED(memcpy(engine->mac1_key, key, KEY_SIZE));
    Py_RETURN_NONE;
}

METHOD(set_peer_rate)
{
    double rate;
    if (!PyArg_ParseTuple(args, "d", &rate))
        return NULL;
    LOCKED(engine->peer_rate = rate);
    Py_RETURN_NONE;
}

METHOD(hear)
{
    unsigned hearing;
    if (!PyArg_ParseTuple(args, "I", &hearing))
        return NULL;
    LOCKED(engine->hearing = hearing);
    Py_RETURN_NONE;
}

METHOD(add_peer)
{
    unsigned id, ok;
    if (!PyArg_ParseTuple(args, "I", &id))
        return NULL;
    if (id >= MAX_PEERS || self->engine->peers[id])
        return refuse("the peer id is out of range or in use");
    LOCKED(ok = peer_add(engine, id));
    return ok ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

METHOD(remove_peer)
{
    PARSE_PEER("");
    if (peer->prefixes)
        return refuse("the peer still has allowed IPs");
    LOCKED(peer_remove(engine, peer));
    Py_RETURN_NONE;
}

static PyObject *change_prefix(Engine *self, PyObject *args, bool allow)
{
    const uint8_t *address;
    Py_ssize_t size;
    unsigned bits, ok;
    PARSE_PEER("y#I", &address, &size, &bits);
    if ((size != 4 && size != 16) || bits > size * 8)
        return refuse("not an IPv4 or IPv6 prefix");
    struct prefix **root = allowed_root(self->engine, (size_t)size);
    if (allow)
        LOCKED(ok = allowed_ips_insert(root, address, bits, peer));
    else
        LOCKED(ok = allowed_ips_remove(root, address, bits, peer));
    if (!ok)
        return refuse(allow ? "the prefix is taken, or memory ran out" : "the prefix is not this peer's");
    peer->prefixes = allow ? peer->prefixes + 1 : peer->prefixes - 1;
    Py_RETURN_NONE;
}

METHOD(allow) { return change_prefix(self, args, true); }
METHOD(disallow) { return change_prefix(self, args, false); }

METHOD(set_path)
{
    struct path path;
    PARSE_PEER("O&", to_path, &path);
    LOCKED(peer_set_path(engine, peer, &path));
    Py_RETURN_NONE;
}

METHOD(steer)
{
    int steered;
    PARSE_PEER("p", &steered);
    LOCKED(peer->steered = steered);
    Py_RETURN_NONE;
}

METHOD(send_probe)
{
    struct path path;
    uint8_t probe[PROBE_SIZE] = {0};
    unsigned long long token;
    double now;
    PARSE_PEER("O&bKd", to_path, &path, &probe[0], &token, &now);
    store_le64(probe + 8, token);
    LOCKED(engine->now = now; outbound_probe(engine, peer, path, probe));
    Py_RETURN_NONE;
}

METHOD(last_used)
{
    double quiet_since, last_used;
    PARSE_PEER("d", &quiet_since);
    LOCKED(last_used = peer->last_used; peer->use_watched = last_used <= quiet_since);
    return PyFloat_FromDouble(last_used);
}

METHOD(unpin_source)
{
    PARSE_PEER("");
    LOCKED(memset(peer->target.path.source, 0, sizeof peer->target.path.source));
    Py_RETURN_NONE;
}

METHOD(has_index)
{
    unsigned index, found;
    if (!PyArg_ParseTuple(args, "I", &index))
        return NULL;
    LOCKED(found = keypair_find(engine, index) != NULL);
    return PyBool_FromLong(found);
}

METHOD(install_keys)
{
    struct session_keys keys;
    const char *send_key, *receive_key;
    Py_ssize_t send_size, receive_size;
    unsigned long long rekey_after, reject_after;
    int initiator, ok;
    double now;
    PARSE_PEER("(IIy#y#pdddKK)d", &keys.local_index, &keys.remote_index, &send_key, &send_size, &receive_key,
               &receive_size, &initiator, &keys.rekey_on_send_at, &keys.rekey_on_receive_at, &keys.reject_at,
               &rekey_after, &reject_after, &now);
    if (send_size != KEY_SIZE || receive_size != KEY_SIZE)
        return refuse("a session key has 32 bytes");
    memcpy(keys.send_key, send_key, KEY_SIZE);
    memcpy(keys.receive_key, receive_key, KEY_SIZE);
    keys.rekey_after_messages = rekey_after;
    keys.reject_after_messages = reject_after;
    LOCKED(engine->now = now; ok = keypair_install(engine, peer, &keys, initiator);
           if (ok && initiator) outbound_first_message(engine, peer));
    OPENSSL_cleanse(&keys, sizeof keys);
    return ok ? Py_NewRef(Py_None) : refuse("the index is in use, or memory ran out");
}

METHOD(drop_keys)
{
    PARSE_PEER("");
    LOCKED(keypair_drop_all(engine, peer));
    Py_RETURN_NONE;
}

METHOD(drop_held)
{
    PARSE_PEER("");
    LOCKED(peer_drop_held(engine, peer));
    Py_RETURN_NONE;
}

METHOD(send_keepalive)
{
    double now;
    PARSE_PEER("d", &now);
    LOCKED(engine->now = now; outbound_keepalive(engine, peer));
    Py_RETURN_NONE;
}

METHOD(send_to_peer)
{
    const uint8_t *data;
    Py_ssize_t size;
    double now;
    PARSE_PEER("y#d", &data, &size, &now);
    LOCKED(engine->now = now; path_send_one(engine, &peer->target.path, data, (size_t)size);
           peer_note_sent(engine, peer, (size_t)size, false));
    Py_RETURN_NONE;
}

METHOD(send_to)
{
    struct path path;
    const uint8_t *data;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "O&y#", to_path, &path, &data, &size))
        return NULL;
    LOCKED(path_send_one(engine, &path, data, (size_t)size));
    Py_RETURN_NONE;
}

METHOD(note_received)
{
    struct path path;
    unsigned size;
    double now;
    PARSE_PEER("O&Id", to_path, &path, &size, &now);
    LOCKED(engine->now = now; if (!peer->steered) peer_set_path(engine, peer, &path);
           peer_note_received(engine, peer, size, false));
    Py_RETURN_NONE;
}

METHOD(stop_awaiting)
{
    PARSE_PEER("");
    LOCKED(peer->awaiting_since = NEVER);
    Py_RETURN_NONE;
}

METHOD(watch)
{
    double quiet_since;
    bool watched;
    PARSE_PEER("d", &quiet_since);
    LOCKED(watched = peer->watched = peer->last_sent <= quiet_since && peer->last_received <= quiet_since);
    return PyBool_FromLong(watched);
}

METHOD(traffic)
{
    struct peer copy;
    PARSE_PEER("");
    LOCKED(copy = *peer);
    return Py_BuildValue("NKKdddd", from_path(&copy.target.path), (unsigned long long)copy.received_bytes,
                         (unsigned long long)copy.sent_bytes, copy.last_received, copy.last_sent, copy.owed_since,
                         copy.awaiting_since);
}

METHOD(counters)
{
#define AS_NAME(symbol, name) name,
    static const char *const names[] = {COUNTERS(AS_NAME)};
    uint64_t values[COUNTER_COUNT];
    LOCKED(memcpy(values, engine->counters, sizeof values));
    PyObject *result = PyDict_New();
    for (unsigned i = 0; result && i < COUNTER_COUNT; i++) {
        PyObject *value = PyLong_FromUnsignedLongLong(values[i]);
        if (!value || PyDict_SetItemString(result, names[i], value) < 0)
            Py_CLEAR(result);
        Py_XDECREF(value);
    }
    return result;
}

/* Appends `item` and gives up our reference to it; on failure, clears the list. */
static void append(PyObject **list, PyObject *item)
{
    if (!*list || !item || PyList_Append(*list, item) < 0)
        Py_CLEAR(*list);
    Py_XDECREF(item);
}

METHOD(take_events)
{
    struct event_batch batch;
    LOCKED(events_take(engine, &batch));
    PyObject *notices = PyList_New(0), *peers = PyList_New(0), *handshakes = PyList_New(0), *probes = PyList_New(0);
    for (unsigned i = 0; i < NOTICE_COUNT; i++)
        if (batch.notices[i])
            append(&notices, Py_BuildValue("Ii", i, batch.notices[i]));
    for (unsigned i = 0; i < batch.peer_count; i++)
        append(&peers, Py_BuildValue("II", batch.peers[i].id, batch.peers[i].events));
    for (const struct handshake_message *one = batch.handshakes; one < batch.handshakes + batch.handshake_count; one++)
        append(&handshakes, Py_BuildValue("y#N", one->data, (Py_ssize_t)one->size, from_path(&one->path)));
    for (const struct probe *one = batch.probes; one < batch.probes + batch.probe_count; one++)
        append(&probes, Py_BuildValue("IbKN", one->peer_id, one->data[0], (unsigned long long)load_le64(one->data + 8),
                                      from_path(&one->path)));
    return Py_BuildValue("NNNNI", notices, peers, handshakes, probes, batch.backlog);
}

static PyObject *create(PyTypeObject *type, PyObject *args, PyObject *keywords __attribute__((unused)))
{
    int offload;
    Engine *self;
    if (!PyArg_ParseTuple(args, "p", &offload) || !(self = (Engine *)PyType_GenericAlloc(type, 0)))
        return NULL;
    if (!(self->engine = engine_new(offload))) {
        PyErr_SetFromErrno(PyExc_OSError);
        Py_CLEAR(self);
    }
    return (PyObject *)self;
}

static void destroy(Engine *self)
{
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    if (self->engine)
        engine_free(self->engine);
    PyObject_Free(self);
    Py_DECREF(type);
}

#define ENTRY(name) {#name, (PyCFunction)method_##name, METH_VARARGS, NULL}
static PyMethodDef methods[] = {
    ENTRY(fileno), ENTRY(run), ENTRY(step), ENTRY(wake), ENTRY(turns), ENTRY(stop), ENTRY(cipher_library),
    ENTRY(set_tun), ENTRY(set_sockets), ENTRY(set_mtu), ENTRY(set_mac1_key), ENTRY(set_peer_rate), ENTRY(hear),
    ENTRY(add_peer), ENTRY(remove_peer), ENTRY(allow), ENTRY(disallow), ENTRY(set_path), ENTRY(unpin_source),
    ENTRY(has_index), ENTRY(install_keys), ENTRY(drop_keys), ENTRY(drop_held),
    ENTRY(send_keepalive), ENTRY(send_to_peer), ENTRY(send_to), ENTRY(note_received),
    ENTRY(stop_awaiting), ENTRY(watch), ENTRY(traffic), ENTRY(counters), ENTRY(take_events),
    ENTRY(steer), ENTRY(send_probe), ENTRY(last_used),
    ENTRY(open_leg), ENTRY(open_pipe), ENTRY(take_batch), ENTRY(give_batch),
    ENTRY(set_bridge), ENTRY(set_chain), ENTRY(bind_side), ENTRY(bridge_use), ENTRY(close_lane),
    {NULL, NULL, 0, NULL},
};

static int populate(PyObject *module)
{
    PyType_Slot slots[] = {{Py_tp_new, create}, {Py_tp_dealloc, destroy}, {Py_tp_methods, methods}, {0, NULL}};
    PyType_Spec spec = {"beamd.native._engine.Engine", sizeof(Engine), 0, Py_TPFLAGS_DEFAULT, slots};
    PyObject *type = PyType_FromSpec(&spec);
    bool failed = !type || PyModule_AddObjectRef(module, "Engine", type) < 0;
    Py_XDECREF(type);
#define CONSTANT(name) PyModule_AddIntMacro(module, name) < 0
    return -(failed || CONSTANT(MAX_PEERS) || CONSTANT(NOTICE_TUN_LOST) || CONSTANT(NOTICE_TUN_OFFLOAD_REFUSED) ||
             CONSTANT(NOTICE_UDP_OFFLOAD_REFUSED) || CONSTANT(PEER_WANTS_HANDSHAKE) || CONSTANT(PEER_CONFIRMED) ||
             CONSTANT(PEER_ACTIVE) || CONSTANT(PEER_ROAMED) || CONSTANT(PEER_IN_USE) || CONSTANT(REPLAY_WINDOW) ||
             CONSTANT(HEAR_WIREGUARD) || CONSTANT(HEAR_PROBES) || CONSTANT(HEAR_RELAY) ||
             CONSTANT(HEAR_FRAMES) || CONSTANT(HEAR_SEATS) ||
             CONSTANT(PROBE_PING) || CONSTANT(PROBE_CLAIM) || CONSTANT(PROBE_PONG));
}

static PyModuleDef_Slot module_slots[] = {{Py_mod_exec, populate}, {0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "beamd.native._engine", .m_slots = module_slots};

PyMODINIT_FUNC PyInit__engine(void) { return PyModuleDef_Init(&definition); }
