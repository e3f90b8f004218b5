/* The command line. Words are rows of a table, and any unique prefix of one stands for it. */
#include <err.h>
#include <getopt.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "cbtctl/commands.h"
#include "cbtctl/views.h"
#include "cbtd/control_protocol.h"

/* A list of words ends with one that has no name. */
struct word {
    const char *name, *help;
    const struct word *followers; /* NULL if the command ends here */
    view *draw, *print;
    action *run;           /* in place of the views */
    const char *arguments; /* as the help shows them; NULL if there are none */
};

static const struct word reports[] = {
    {"interfaces", "each interface's state, roles and data path", .draw = draw_interfaces,
     .print = print_rows},
    {"groups", "the trees that this router is on or is joining", .draw = draw_groups,
     .print = print_rows},
    {"members", "the groups that hosts have joined, by interface", .draw = draw_members,
     .print = print_rows},
    {"cores", "the core of each range of groups, and the route to it", .draw = draw_cores,
     .print = print_rows},
    {"counters", "traffic, control messages, and drops by reason", .draw = draw_counters,
     .print = print_counters},
    {"config", "the configuration in force, with its defaults", .draw = draw_config,
     .print = print_rows},
    {0},
};

static const struct word commands[] = {
    {"show", "an overview (the default)", .followers = reports},
    {"why", "where a group's packets go, or why they do not", .run = run_why,
     .arguments = "GROUP [INTERFACE]"},
    {"monitor", "events as they happen", .run = run_monitor},
    {"metrics", "counters and gauges for Prometheus", .run = run_metrics},
    {"reload", "read the configuration again, and apply what has changed", .run = run_reload},
    {"detach", "clear the programs and pins that a dead daemon left", .run = run_detach},
    {0},
};

static void print_usage(void)
{
    puts("Usage: cbtctl [-s SOCKET] [--json] [COMMAND]\n"
         "Inspect and control a running cbtd. Any unique prefix of a word will do.\n");
    for (const struct word *command = commands; command->name; command++) {
        if (command->arguments)
            printf("  %s %s\n", command->name, command->arguments);
        printf("  %-16s %s\n", command->arguments ? "" : command->name, command->help);
        for (const struct word *word = command->followers; word && word->name; word++)
            printf("  %s %-11s %s\n", command->name, word->name, word->help);
    }
    puts("\n"
         "  -s SOCKET        the daemon's socket (default " CONTROL_DEFAULT_SOCKET ")\n"
         "  --pin-dir DIR    for detach: the daemon's pin directory, if not the default\n"
         "  -j, --json       print JSON, for scripts\n"
         "  -h, --help       show this text\n"
         "  --version        show the version");
}

static bool starts_with(const struct word *word, const char *prefix)
{
    return strncasecmp(word->name, prefix, strlen(prefix)) == 0;
}

static size_t count_matches(const struct word *words, const char *prefix)
{
    size_t count = 0;

    for (; words->name; words++)
        count += starts_with(words, prefix);
    return count;
}

static _Noreturn void refuse_word(const struct word *words, const char *typed, bool ambiguous)
{
    const char *prefix = ambiguous ? typed : "";
    size_t left = count_matches(words, prefix);

    fprintf(stderr, "cbtctl: %s word \"%s\"; expected ", ambiguous ? "ambiguous" : "unknown",
            typed);
    for (; words->name; words++) {
        if (!starts_with(words, prefix))
            continue;
        left--;
        fprintf(stderr, "%s%s", words->name, left > 1 ? ", " : left ? " or " : "\n");
    }
    exit(EXIT_USAGE);
}

static const struct word *find_word(const struct word *words, const char *typed)
{
    size_t matches = *typed ? count_matches(words, typed) : 0;

    for (const struct word *word = words; word->name; word++) {
        if (strcasecmp(word->name, typed) == 0 || (matches == 1 && starts_with(word, typed)))
            return word;
    }
    refuse_word(words, typed, matches > 1);
}

static const struct word *find_command(struct invocation *invocation)
{
    char **typed = invocation->arguments;
    const struct word *word = *typed ? find_word(commands, *typed++) : &commands[0];

    for (; *typed && !word->arguments; typed++) {
        if (!word->followers)
            errx(EXIT_USAGE, "unexpected \"%s\"; expected nothing after \"%s\"", *typed,
                 word->name);
        word = find_word(word->followers, *typed);
    }
    invocation->arguments = typed;
    return word;
}

static bool run(struct invocation *invocation)
{
    const struct word *command = find_command(invocation);
    const char *socket_path = invocation->socket_path;
    bool json = invocation->json;

    if (command->run)
        return command->run(invocation);
    if (!command->draw)
        return show_overview(socket_path, json);
    if (!show_report(socket_path, command->name, json ? command->print : command->draw))
        return false;
    if (json)
        putchar('\n');
    return true;
}

int main(int argc, char **argv)
{
    static const struct option long_options[] = {
        {"json", no_argument, NULL, 'j'},
        {"pin-dir", required_argument, NULL, 'p'},
        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'V'},
        {0},
    };
    struct invocation invocation = {.socket_path = CONTROL_DEFAULT_SOCKET};

    setlocale(LC_CTYPE, "");
    for (int option; (option = getopt_long(argc, argv, "s:jh", long_options, NULL)) != -1;) {
        switch (option) {
        case 's':
            invocation.socket_path = optarg;
            break;
        case 'p':
            invocation.pin_dir = optarg;
            break;
        case 'j':
            invocation.json = true;
            break;
        case 'h':
            print_usage();
            return EXIT_SUCCESS;
        case 'V':
            puts("cbtctl " CBTD_VERSION);
            return EXIT_SUCCESS;
        default:
            errx(EXIT_USAGE, "run \"cbtctl --help\" for the options");
        }
    }
    invocation.arguments = argv + optind;

    bool success = run(&invocation);

    if (fflush(stdout) != 0 || ferror(stdout))
        err(EXIT_FAILURE, "cannot write the output");
    return success ? EXIT_SUCCESS : EXIT_FAILURE;
}
