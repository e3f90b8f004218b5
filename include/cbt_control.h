/* What the daemon and its socket filter must agree on. */
#ifndef CBT_CONTROL_H
#define CBT_CONTROL_H

/* A packet with a longer chain is not taken for a control packet. */
#define CBT_MAX_CONTROL_EXTENSIONS 4

/* Each has an allowance of its own. */
enum cbt_control_class {
    CBT_KEEPALIVES,
    CBT_TREE_MESSAGES,
    CBT_MEMBERSHIP,
    CBT_CONTROL_CLASSES
};

/* RFC 3810 section 5 and RFC 2710 section 3.1. */
static inline __attribute__((always_inline)) int cbt_icmpv6_is_mld(unsigned type)
{
    return (type >= 130 && type <= 132) || type == 143;
}

/* RFC 4286 section 8. */
static inline __attribute__((always_inline)) int cbt_icmpv6_is_router_discovery(unsigned type)
{
    return type >= 151 && type <= 153;
}

#endif
