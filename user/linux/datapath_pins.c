/*
 * The pin folder, and the hand-over from the daemon that left it.
 *
 * A new daemon renews the old programs' lease and reads the `memory` map. It fills maps of its own
 * while the old programs go on forwarding from theirs, then swaps the programs link by link, and
 * last the pins. Each packet meets one complete data plane or the other, and a daemon that dies
 * before the swap has changed nothing. A lock on the folder keeps a second daemon out.
 */
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <linux/magic.h>
#include <net/if.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "linux/clock.h"
#include "linux/datapath_private.h"

/* libbpf's name for the global variables has a dot, which bpffs refuses. */
#define STATE_PIN "state"
#define RENEWAL_PIN "renew_lease"

enum {
    ROWS_PER_READ = 4096
};

struct predecessor {
    struct cbt_bpf__bss globals;
    int state_fd, renewal_fd;
    struct cbt_memory *rows;
    size_t row_count;
};

/* The folder. */

/* Whether the folder lies on a bpffs, or would once it was made. */
static bool is_on_bpffs(const char *folder)
{
    char copy[PATH_MAX], *path = copy;
    struct statfs filesystem;

    snprintf(copy, sizeof(copy), "%s", folder);
    while (statfs(path, &filesystem) != 0) {
        if (errno != ENOENT || strcmp(path, ".") == 0)
            return false;
        path = dirname(path);
    }
    return (uint32_t)filesystem.f_type == BPF_FS_MAGIC;
}

static int make_folders(char *path)
{
    for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        mkdir(path, 0700);
        *slash = '/';
    }
    return mkdir(path, 0700) == 0 || errno == EEXIST ? 0 : -errno;
}

static int pinning_failed(const char *folder, int error)
{
    if (error == -EWOULDBLOCK)
        log_error("another daemon is already running with its pins in %s; stop it, or give this "
                  "one its own --pin-dir",
                  folder);
    else
        log_error("cannot pin the maps in %s: %s; choose another folder with --pin-dir, with no "
                  "dot in its name",
                  folder, strerror(-error));
    return error;
}

/* Returns a descriptor that holds the lock, or a negative errno. */
static int lock_folder(const char *folder)
{
    int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    if (fd < 0)
        return -errno;
    if (flock(fd, LOCK_EX | LOCK_NB) == 0)
        return fd;

    int error = -errno;

    close(fd);
    return error;
}

static int open_pin(const char *folder, const char *name)
{
    char path[PATH_MAX];

    snprintf(path, sizeof(path), "%s/%s", folder, name);
    return bpf_obj_get(path);
}

static int pin(const char *folder, const char *name, int fd)
{
    char path[PATH_MAX];

    snprintf(path, sizeof(path), "%s/%s", folder, name);
    return bpf_obj_pin(fd, path);
}

static void unpin(const char *folder, const char *name)
{
    char path[PATH_MAX];

    snprintf(path, sizeof(path), "%s/%s", folder, name);
    unlink(path);
}

/* Only by name, since the folder may be shared with other programs' pins. */
void pins_remove(const char *folder)
{
    struct cbt_bpf *names = cbt_bpf__open();
    struct bpf_map *map;

    unpin(folder, RENEWAL_PIN);
    unpin(folder, STATE_PIN);
    if (!names)
        return;
    bpf_object__for_each_map(map, names->obj)
        unpin(folder, bpf_map__name(map));
    cbt_bpf__destroy(names);
}

/* The program comes last, so that a folder that has it is complete. */
int pins_publish(struct datapath *datapath)
{
    const char *folder = datapath->pin_dir;
    struct bpf_map *map;

    pins_remove(folder);

    int error = pin(folder, STATE_PIN, MAP_FD(datapath, bss));

    bpf_object__for_each_map(map, datapath->bpf->obj) {
        if (!error && !bpf_map__is_internal(map))
            error = pin(folder, bpf_map__name(map), bpf_map__fd(map));
    }
    error = error ?: pin(folder, RENEWAL_PIN, PROGRAM_FD(datapath, cbt_renew_lease));
    return error ? pinning_failed(folder, error) : 0;
}

/* What a predecessor left. */

uint64_t network_namespace_cookie(void)
{
    uint64_t cookie = 0;
    socklen_t size = sizeof(cookie);
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    if (fd >= 0) {
        getsockopt(fd, SOL_SOCKET, SO_NETNS_COOKIE, &cookie, &size);
        close(fd);
    }
    return cookie;
}

static bool has_shape(int fd, size_t key_size, size_t value_size)
{
    struct bpf_map_info info;
    uint32_t size = sizeof(info);

    memset(&info, 0, sizeof(info));
    return bpf_obj_get_info_by_fd(fd, &info, &size) == 0 && info.key_size == key_size &&
           info.value_size == value_size;
}

/* The map's size may or may not include the padding that ends the struct. */
static bool read_globals(struct predecessor *old)
{
    uint32_t first = 0;
    bool fits = false;

    for (size_t padding = 0; padding < sizeof(uint64_t); padding++)
        fits |= has_shape(old->state_fd, sizeof(first), sizeof(old->globals) - padding);
    return fits && bpf_map_lookup_elem(old->state_fd, &first, &old->globals) == 0 &&
           old->globals.state.layout_version == CBT_LAYOUT_VERSION;
}

static int append_rows(struct predecessor *old, const struct cbt_memory_key *keys,
                       const union cbt_memory_value *values, size_t count)
{
    struct cbt_memory *rows = reallocarray(old->rows, old->row_count + count + 1, sizeof(*rows));

    if (!rows)
        return -ENOMEM;
    old->rows = rows;
    for (size_t i = 0; i < count; i++)
        rows[old->row_count++] = (struct cbt_memory){keys[i], values[i]};
    return 0;
}

static bool read_rows(struct predecessor *old, const char *folder)
{
    struct cbt_memory_key *keys = calloc(ROWS_PER_READ, sizeof(*keys));
    union cbt_memory_value *values = calloc(ROWS_PER_READ, sizeof(*values));
    int fd = open_pin(folder, "memory");
    int error = keys && values && has_shape(fd, sizeof(*keys), sizeof(*values)) ? 0 : -EINVAL;

    for (uint32_t place = 0, *from = NULL; !error; from = &place) {
        uint32_t count = ROWS_PER_READ;

        error = bpf_map_lookup_batch(fd, from, &place, keys, values, &count, NULL);
        if (!error || error == -ENOENT)
            error = append_rows(old, keys, values, count) ?: error;
    }
    if (fd >= 0)
        close(fd);
    free(keys);
    free(values);
    return error == -ENOENT;
}

static void predecessor_free(struct predecessor *old)
{
    if (!old)
        return;
    if (old->state_fd >= 0)
        close(old->state_fd);
    if (old->renewal_fd >= 0)
        close(old->renewal_fd);
    free(old->rows);
    free(old);
}

/* NULL if nothing was left. */
static struct predecessor *predecessor_open(const char *folder)
{
    struct predecessor *old = calloc(1, sizeof(*old));

    if (!old)
        return NULL;
    old->state_fd = open_pin(folder, STATE_PIN);
    old->renewal_fd = open_pin(folder, RENEWAL_PIN);
    if (old->state_fd >= 0)
        return old;
    predecessor_free(old);
    return NULL;
}

static bool is_of_this_namespace(const struct predecessor *old)
{
    return old->globals.state.network_namespace == network_namespace_cookie();
}

/* With no list of links to go by, every interface is searched. */
static void clear_programs(struct predecessor *old)
{
    if (read_globals(old)) {
        for (link_id id = 0; id < CBT_MAX_LINKS && is_of_this_namespace(old); id++)
            if (old->globals.links[id].ifindex)
                detach_leftovers(old->globals.links[id].ifindex, old->globals.state.changes[id]);
        return;
    }

    struct if_nameindex *all = if_nameindex();

    for (const struct if_nameindex *each = all; each && each->if_index; each++)
        detach_leftovers(each->if_index, 0);
    if (all)
        if_freenameindex(all);
}

void predecessor_renew(const struct predecessor *old, unsigned milliseconds)
{
    renew_lease(old->renewal_fd, &old->globals.state, milliseconds);
}

/* Why the start must be cold, or NULL. */
static const char *adopt(struct predecessor *old, const struct datapath_options *options)
{
    if (!read_globals(old))
        return "the pinned maps have a layout version that this cbtd cannot read";
    if (!is_of_this_namespace(old))
        return "the pinned maps belong to another network namespace";
    if (old->globals.state.lease_ends_at_microsecond <= clock_now())
        return "the last daemon's lease has run out";
    if (old->renewal_fd < 0 || old->globals.state.memory_is_incomplete)
        return "the last daemon could not record all of its state";
    predecessor_renew(old, options->lease_ms);
    return read_rows(old, options->pin_dir) ? NULL : "the pinned state cannot be read";
}

int pins_open(struct datapath *datapath, const struct datapath_options *options)
{
    const char *folder = options->pin_dir;

    if (!folder[0] || !is_on_bpffs(folder)) {
        log_warning("%s is not on a BPF file system, so the maps are not pinned and a restart "
                    "interrupts forwarding; to pin them: mount -t bpf bpf /sys/fs/bpf",
                    folder);
        return 0;
    }

    char *copy = strdup(folder);
    int fd = copy ? make_folders(copy) ?: lock_folder(folder) : -ENOMEM;

    if (fd < 0) {
        free(copy);
        return pinning_failed(folder, fd);
    }
    datapath->pin_dir = copy;
    datapath->pin_dir_fd = fd;

    struct predecessor *old = predecessor_open(folder);
    const char *obstacle = old ? adopt(old, options) : NULL;

    if (obstacle) {
        log_warning("starting cold and clearing the old programs: %s", obstacle);
        clear_programs(old);
        predecessor_free(old);
    } else {
        datapath->predecessor = old;
    }
    return 0;
}

void pins_close(struct datapath *datapath)
{
    predecessor_free(datapath->predecessor);
    if (!datapath->pin_dir)
        return;
    close(datapath->pin_dir_fd);
    free(datapath->pin_dir);
}

int datapath_detach(const char *folder)
{
    int fd = lock_folder(folder);

    if (fd == -EWOULDBLOCK) {
        log_error("a daemon is running with its pins in %s; stop it instead", folder);
        return fd;
    }
    if (fd < 0 && fd != -ENOENT) {
        log_error("cannot open %s: %s", folder, strerror(-fd));
        return fd;
    }

    struct predecessor *old = predecessor_open(folder);

    if (old) {
        if (read_globals(old) && !is_of_this_namespace(old)) {
            log_warning("the programs are in another network namespace; only ending their lease");
            predecessor_renew(old, 0);
        }
        clear_programs(old);
        pins_remove(folder);
        rmdir(folder);
        log_info("cleared what was left in %s", folder);
    } else {
        log_info("nothing is left in %s", folder);
    }
    predecessor_free(old);
    if (fd >= 0)
        close(fd);
    return 0;
}

/* The hand-over. */

bool datapath_is_taking_over(const struct datapath *datapath)
{
    return datapath->predecessor != NULL;
}

bool datapath_is_pinned(const struct datapath *datapath)
{
    return datapath->pin_dir != NULL;
}

unsigned datapath_former_ifindex(const struct datapath *datapath, link_id id)
{
    return datapath->predecessor ? datapath->predecessor->globals.links[id].ifindex : 0;
}

bool datapath_was_carrier(const struct datapath *datapath, link_id id)
{
    return datapath->predecessor && datapath->predecessor->globals.links[id].is_carrier_only;
}

size_t datapath_former_rows(const struct datapath *datapath, const struct cbt_memory **rows)
{
    *rows = datapath->predecessor ? datapath->predecessor->rows : NULL;
    return datapath->predecessor ? datapath->predecessor->row_count : 0;
}

bool datapath_former_neighbour(const struct datapath *datapath, link_id id, struct addr *address)
{
    const struct predecessor *old = datapath->predecessor;

    for (enum family family = 0; old && family < FAMILY_COUNT; family++) {
        if (old->globals.links[id].families[family].is_neighbour) {
            *address = addr_from_wire(family, &old->globals.tunnels[id].remote);
            return true;
        }
    }
    return false;
}

static bool is_same_link(const struct datapath *datapath, link_id id)
{
    const struct attached_link *link = &datapath->links[id];
    struct addr former;

    if (datapath_former_neighbour(datapath, id, &former))
        return link_is_neighbour(link) && addr_equal(&former, &link->neighbour.address);
    return link->entry.ifindex == datapath_former_ifindex(datapath, id) &&
           !link->entry.is_carrier_only;
}

size_t datapath_recall(struct datapath *datapath, const struct cbt_memory **rows)
{
    struct predecessor *old = datapath->predecessor;
    size_t kept = 0;

    for (size_t i = 0; i < old->row_count; i++) {
        link_id id = old->rows[i].key.link;

        if (id >= CBT_MAX_LINKS || is_same_link(datapath, id))
            old->rows[kept++] = old->rows[i];
    }
    *rows = old->rows;
    return old->row_count = kept;
}

int datapath_remember(struct datapath *datapath, const struct cbt_memory_key *key,
                      const union cbt_memory_value *value)
{
    bool *is_incomplete = &datapath->bpf->bss->state.memory_is_incomplete;

    if (!datapath->pin_dir || *is_incomplete)
        return 0;

    int fd = MAP_FD(datapath, memory);
    int error = value ? bpf_map_update_elem(fd, key, value, BPF_ANY) : bpf_map_delete_elem(fd, key);

    if (!error || error == -ENOENT)
        return 0;
    *is_incomplete = true;
    return datapath_failed(datapath, error, "record state, so the next restart will be cold");
}

int datapath_take_over(struct datapath *datapath, void (*between_links)(void *), void *context)
{
    struct predecessor *old = datapath->predecessor;

    for (link_id id = 0; id < CBT_MAX_LINKS; id++) {
        unsigned former = old->globals.links[id].ifindex;

        if (former == datapath->links[id].entry.ifindex)
            datapath->bpf->bss->state.changes[id] = old->globals.state.changes[id];
        else if (former)
            detach_leftovers(former, old->globals.state.changes[id]);
        between_links(context);
    }
    for (link_id id = 0; id < CBT_MAX_LINKS; id++) {
        int error = datapath->links[id].entry.ifindex ? link_take_over(datapath, id) : 0;

        if (error && error != -ENODEV)
            return error;
        between_links(context);
    }
    predecessor_free(old);
    datapath->predecessor = NULL;
    return pins_publish(datapath);
}
