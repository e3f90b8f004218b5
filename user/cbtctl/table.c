/* libsmartcols lines the columns up. An empty cell shows a dash, and nothing is ever cut off. */
#include "cbtctl/table.h"

#include <libsmartcols/libsmartcols.h>
#include <stdlib.h>

struct table table_new(const struct column *columns)
{
    struct table table = {columns, must(scols_new_table())};

    /* The daemon has escaped all that is unprintable. */
    scols_table_enable_noencoding(table.cells, true);
    scols_table_set_termforce(table.cells, SCOLS_TERMFORCE_NEVER);
    scols_table_set_column_separator(table.cells, "  ");
    for (const struct column *column = columns; column->title; column++)
        must(scols_table_new_column(table.cells, column->title, 0,
                                    column->right_aligned ? SCOLS_FL_RIGHT : 0));
    return table;
}

void table_add(struct table *table, const json_t *row)
{
    struct libscols_line *line = must(scols_table_new_line(table->cells, NULL));

    for (size_t i = 0; table->columns[i].title; i++) {
        const struct column *column = &table->columns[i];
        char *text = NULL;
        size_t size;
        FILE *cell = must(open_memstream(&text, &size));

        column->write(cell, json_object_get(row, column->field), row);
        fclose(cell);
        scols_line_set_data(line, i, size ? must(text) : "-");
        free(text);
    }
}

void table_finish(struct table *table, const char *if_empty)
{
    if (scols_table_is_empty(table->cells))
        puts(if_empty);
    else
        scols_print_table(table->cells);
    scols_unref_table(table->cells);
}

void table_draw_reply(struct reply *reply, const struct column *columns, const char *if_empty)
{
    struct table table = table_new(columns);

    for (json_t *row; (row = reply_next(reply)); json_decref(row))
        table_add(&table, row);
    table_finish(&table, if_empty);
}

void write_plain(FILE *cell, const json_t *value, const json_t *row)
{
    if (json_is_string(value))
        fputs(json_string_value(value), cell);
    if (json_is_integer(value))
        fprintf(cell, "%" JSON_INTEGER_FORMAT, json_integer_value(value));
    for (size_t i = 0; i < json_array_size(value); i++) {
        if (i > 0)
            fputc(',', cell);
        write_plain(cell, json_array_get(value, i), row);
    }
}

void write_age(FILE *cell, const json_t *value, const json_t *row)
{
    long long seconds = json_integer_value(value), minutes = seconds / 60, hours = minutes / 60;

    (void)row;
    if (!json_is_integer(value))
        return;
    if (hours >= 24)
        fprintf(cell, "%lldd%02lldh", hours / 24, hours % 24);
    else if (hours)
        fprintf(cell, "%lldh%02lldm", hours, minutes % 60);
    else if (minutes)
        fprintf(cell, "%lldm%02llds", minutes, seconds % 60);
    else
        fprintf(cell, "%llds", seconds);
}

void write_bytes(FILE *cell, const json_t *value, const json_t *row)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    double amount = (double)json_integer_value(value);
    size_t unit = 0;

    (void)row;
    /* Anything from here up would be rounded to 1024.0. */
    while (amount >= 1023.95) {
        amount /= 1024;
        unit++;
    }
    fprintf(cell, "%.*f %s", unit > 0, amount, units[unit]);
}
