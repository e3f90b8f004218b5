/* A device's offload features, which ethtool numbers differently from kernel to kernel. */
#include <linux/ethtool.h>

#include "linux/datapath_private.h"

enum {
    MOST_FEATURES = 256,
    FEATURES_PER_BLOCK = 32,
};

/* The feature's number, or -1. */
static int find_feature(const char *device, const char *feature)
{
    union {
        struct ethtool_sset_info info;
        char room[sizeof(struct ethtool_sset_info) + sizeof(uint32_t)];
    } count = {.info = {.cmd = ETHTOOL_GSSET_INFO, .sset_mask = 1 << ETH_SS_FEATURES}};
    union {
        struct ethtool_gstrings list;
        char room[sizeof(struct ethtool_gstrings) + (size_t)MOST_FEATURES * ETH_GSTRING_LEN];
    } names = {.list = {.cmd = ETHTOOL_GSTRINGS, .string_set = ETH_SS_FEATURES}};

    /* The kernel writes every name, however little room there is. */
    if (!ask_ethtool(device, &count) || count.info.data[0] > MOST_FEATURES ||
        !ask_ethtool(device, &names))
        return -1;
    for (size_t i = 0; i < names.list.len; i++) {
        if (strncmp((char *)names.list.data + i * ETH_GSTRING_LEN, feature, ETH_GSTRING_LEN) == 0)
            return (int)i;
    }
    return -1;
}

bool device_has_feature(const char *device, const char *feature)
{
    enum {
        BLOCKS = MOST_FEATURES / FEATURES_PER_BLOCK
    };
    union {
        struct ethtool_gfeatures state;
        char room[sizeof(struct ethtool_gfeatures) +
                  BLOCKS * sizeof(struct ethtool_get_features_block)];
    } features = {.state = {.cmd = ETHTOOL_GFEATURES, .size = BLOCKS}};
    int number = find_feature(device, feature);

    return number >= 0 && ask_ethtool(device, &features) &&
           features.state.features[number / FEATURES_PER_BLOCK].active >>
                   number % FEATURES_PER_BLOCK &
               1;
}
