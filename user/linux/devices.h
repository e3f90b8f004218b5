/* A mirror of the kernel's network devices and their addresses, followed as they change. */
#ifndef LINUX_DEVICES_H
#define LINUX_DEVICES_H

#include <net/ethernet.h>
#include <net/if.h>

#include "proto/env.h"

struct device_address {
    struct addr local;
    struct prefix on_link; /* as configured: around the peer's address if there is one */
    uint8_t scope;         /* RT_SCOPE_* */
    bool secondary;        /* in IPv6, temporary */
    /* The rest is for IPv6. */
    bool deprecated;
    bool tentative; /* not yet known to be unique; optimistic and duplicate ones too */
    bool duplicate;
    uint32_t created; /* in hundredths of a second since boot */
};

struct device {
    int ifindex;
    char name[IF_NAMESIZE];
    char kind[32];  /* "veth", "bridge" and so on; empty for hardware */
    unsigned flags; /* IFF_* */
    bool is_port;   /* of a bridge, a bond or the like */
    unsigned mtu;
    unsigned short type; /* ARPHRD_* */
    uint8_t mac[ETH_ALEN];
    struct device_address *addresses; /* those of IPv4 in the order that they were added */
    size_t address_count;
    UT_hash_handle hh;
};

/* The device is valid only during the call. */
struct device_listener {
    void *context;
    /* It is new, or may have changed. */
    void (*changed)(void *context, const struct device *device);
    void (*removed)(void *context, const struct device *device);
};

struct devices;

/* Starts empty. Returns NULL and sets errno on failure. */
struct devices *devices_open(const struct device_listener *listener);
void devices_close(struct devices *devices);
int devices_fd(const struct devices *devices);
/* Call when the descriptor is readable. After a negative errno, devices_resync() is due. */
int devices_read(struct devices *devices);
/* Reads everything afresh and reports every device. On a negative errno nothing has changed. */
int devices_resync(struct devices *devices);

size_t devices_count(const struct devices *devices);
const struct device *devices_find(const struct devices *devices, int ifindex);
/* The first device if `previous` is NULL. */
const struct device *devices_next(const struct devices *devices, const struct device *previous);
bool device_has_address(const struct device *device, const struct addr *addr);

/* Up, and with a carrier. */
static inline bool device_running(const struct device *device)
{
    return (device->flags & IFF_UP) && (device->flags & IFF_RUNNING);
}

#endif
