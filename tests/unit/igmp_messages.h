/* What hosts send, built without the codecs. An IPv6 group gives the like message of MLD. */
#ifndef TESTS_UNIT_IGMP_MESSAGES_H
#define TESTS_UNIT_IGMP_MESSAGES_H

#include "support.h"

struct bytes v1_report(const char *group);
struct bytes v2_report(const char *group);
struct bytes v2_leave(const char *group);
/* One record, of an enum record_type. */
struct bytes v3_report(unsigned type, const char *group, unsigned source_count);

#endif
