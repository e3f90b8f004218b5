/* What a router stands for under the bootstrap mechanism (RFC 2189 section 8), and who won. */
#ifndef PROTO_CANDIDACY_H
#define PROTO_CANDIDACY_H

#include "proto/bootstrap_wire.h"
#include "proto/timer.h"

enum {
    DEFAULT_BSR_PRIORITY = 64,
    DEFAULT_CORE_PRIORITY = 192,
    MAX_ALLOWED_CORES = 16,
    MAX_CORE_CANDIDACIES = 32, /* they fit one advertisement in either family */
};

struct router;

struct bsr_candidacy {
    bool stands;
    struct bsr self;
    unsigned allowed_count; /* with none, any router may be a core */
    struct prefix allowed[MAX_ALLOWED_CORES];
};

struct core_candidacy {
    struct addr core;
    struct prefix groups;
    uint8_t priority; /* the lowest is the best */
};

struct candidacy {
    struct bsr_candidacy bsr;
    unsigned core_count;
    struct core_candidacy cores[MAX_CORE_CANDIDACIES];
};

enum bsr_role {
    BSR_ROLE_NONE,
    BSR_ROLE_PENDING,   /* about to claim the role */
    BSR_ROLE_CANDIDATE, /* a better one has it */
    BSR_ROLE_ELECTED,
};

struct bsr_status {
    enum bsr_role role;
    bool is_known; /* otherwise what follows is not set */
    struct bsr bsr;
    usec_t expires; /* NEVER at the BSR itself */
};

/* Replaces all candidacies. Each counts only while its address is this router's own. */
void router_set_candidacy(struct router *router, usec_t now, const struct candidacy *candidacy);
struct bsr_status router_bsr_status(const struct router *router);

#endif
