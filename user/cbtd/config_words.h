/* What statements are parsed with: a line as words, and the kinds of value that a word can be. */
#ifndef CBTD_CONFIG_WORDS_H
#define CBTD_CONFIG_WORDS_H

#include "cbtd/config.h"
#include "linux/log.h"

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

struct parser {
    struct config *config;
    struct config_errors *errors;
    struct config_place place;
    char *rest;           /* of the line */
    const char *previous; /* the last word taken */
};

/* The words that may stand somewhere: the first member of each row of a table. */
struct keywords {
    const void *rows;
    size_t count, row_size;
};

#define KEYWORDS(table) ((struct keywords){table, COUNT_OF(table), sizeof((table)[0])})

struct option_rule {
    const char *keyword;
    bool (*parse)(struct parser *parser, void *statement);
    enum {
        ONCE,
        REPEATABLE
    } occurs;
};

enum {
    HIGHEST_MAX_GROUPS = 1 << 22
};

struct duration_text {
    char text[24];
};

#define CONFIG_DECODED_SIZE(size) ((size) + (size) / 2 + 1)

/* Bytes as UTF-8 with "\n" line ends, terminated, for the caller to free. NULL without memory. */
char *config_decode(const uint8_t *bytes, size_t size, size_t *decoded_size);

/* Always returns false. */
PRINTF_LIKE(2) bool parse_error(struct parser *parser, const char *format, ...);
bool at_line_end(struct parser *parser);

/* Each takes one word. If that is missing or wrong, it reports what was expected and fails. */
const char *take_word(struct parser *parser, const char *expected);
/* Returns the row's index, or -1. Case is ignored. */
int take_keyword(struct parser *parser, const char *what, struct keywords keywords);
bool take_number(struct parser *parser, unsigned lowest, unsigned highest, unsigned *number);
bool take_duration(struct parser *parser, usec_t *duration);
bool take_router_address(struct parser *parser, struct addr *addr);
bool take_group(struct parser *parser, struct addr *group);
bool take_ipv6_link_group(struct parser *parser, struct addr *group);
bool take_group_prefix(struct parser *parser, struct prefix *prefix);
bool take_source_prefix(struct parser *parser, struct prefix *prefix);
bool take_router_prefix(struct parser *parser, struct prefix *prefix);
bool take_interface_name(struct parser *parser, bool allow_glob, char *name);
/* Refuses the prefix just taken unless it is of the family of the router. */
bool check_same_family(struct parser *parser, const struct prefix *prefix,
                       const struct addr *router);

/* Takes the rest of the line as options, in any order. */
bool parse_options(struct parser *parser, const struct option_rule *rules, size_t count,
                   void *statement);
/* Returns the array, moved if it had to grow. */
void *append_statement(struct parser *parser, void *array, size_t *count, const void *item,
                       size_t size);

/* In the largest unit that keeps it exact. */
struct duration_text duration_text(usec_t duration);

/* config_bootstrap.c */
bool parse_candidate_bsr(struct parser *parser);
bool parse_candidate_core(struct parser *parser);
/* Writes the candidacy at that index, or else lowers the index by their number and fails. */
bool format_candidacy(const struct config *config, size_t *index, char text[CONFIG_STATEMENT_SIZE],
                      struct config_place *place);

/* config_family.c */
bool parse_family(struct parser *parser);
bool parse_all_routers(struct parser *parser);
void finish_family(struct parser *parser);

/* config_interface.c */
bool parse_interface(struct parser *parser);
void format_interface(const struct interface_config *interface, char text[CONFIG_STATEMENT_SIZE]);
/* What an interface and a neighbour share. */
bool parse_threshold(struct parser *parser, void *statement);
bool parse_link_max_groups(struct parser *parser, void *statement);
bool add_link_prefix(struct parser *parser, const struct prefix *prefix, struct prefix *list,
                     unsigned *count, unsigned limit);
void format_link_options(const struct interface_config *interface,
                         char text[CONFIG_STATEMENT_SIZE]);
PRINTF_LIKE(2) void add_words(char *text, const char *format, ...);

/* config_neighbour.c */
bool parse_neighbour(struct parser *parser);
bool parse_encap(struct parser *parser);
void finish_neighbours(struct config *config);
void format_neighbour(const struct neighbour_config *neighbour, char text[CONFIG_STATEMENT_SIZE]);

/* config_keys.c */
bool parse_key(struct parser *parser);
bool parse_interface_key(struct parser *parser, void *statement);
bool parse_routed_key(struct parser *parser);
void finish_keys(struct parser *parser);
void read_keys(struct config *config, bool only_checking, struct config_errors *errors);
void free_keys(struct config *config);

/* config_timers.c */
bool parse_timer(struct parser *parser);
void finish_timers(struct parser *parser);
void format_timer(const struct config *config, enum timer_name timer,
                  char text[CONFIG_STATEMENT_SIZE]);
/* Notes that a setting is made here, or reports where it was made before. */
bool claim_setting(struct parser *parser, const char *name, struct config_place *place);

/* config_border.c */
bool parse_upstream(struct parser *parser, void *statement);
/* Once the statement's options are read, and before it is added. */
bool check_upstream(struct parser *parser, const struct interface_config *interface);
void finish_border(struct parser *parser);

#endif
