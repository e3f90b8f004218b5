/* Tables for people: a column names a field of the JSON rows and says how to write its value. */
#ifndef CBTCTL_TABLE_H
#define CBTCTL_TABLE_H

#include <stdio.h>

#include "cbtctl/reply.h"

/* `value` is the column's field of `row`; it may be JSON's null, or NULL if the row lacks it. */
typedef void cell_writer(FILE *cell, const json_t *value, const json_t *row);

/* A list of columns ends with one that has no title. */
struct column {
    const char *title, *field;
    cell_writer *write;
    bool right_aligned;
};

struct table {
    const struct column *columns;
    struct libscols_table *cells;
};

struct table table_new(const struct column *columns);
void table_add(struct table *table, const json_t *row);
/* Prints the table, or the sentence if there is no row, and frees it. */
void table_finish(struct table *table, const char *if_empty);
/* All three, for the rows that are left in a reply. */
void table_draw_reply(struct reply *reply, const struct column *columns, const char *if_empty);

/* Text, a number, or a list of them. */
cell_writer write_plain;
/* Seconds, as in "3m05s". */
cell_writer write_age;
/* As in "1.2 MiB". */
cell_writer write_bytes;

#endif
