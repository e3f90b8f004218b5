/*
 * The child trusts nothing that the daemon says: a request is a task's number with one integer, or
 * the path of a file that the configuration names. It sees no packets. It ends when the channel
 * closes, which any death of the daemon brings about, and undoes nothing on its way out.
 */
#include "linux/privileged.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <search.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "linux/log.h"
#include "linux/privileges.h"

enum {
    MAX_TASKS = 16,
    OPEN_FILE = MAX_TASKS,
};

struct request {
    unsigned task, argument;
    char path[PATH_MAX];
};

/* Privilege belongs to the process, so there is one of these. */
static struct {
    struct {
        privileged_task *run;
        void *context;
    } tasks[MAX_TASKS];
    unsigned task_count;
    void (*read_config)(const void *context);
    const void *config_context;
    void *named_files; /* a search tree of paths */
    bool is_child;
    pid_t child; /* 0 while the work is done in place */
    int channel;
    struct log_limit log_limit;
} self;

static unsigned task_number(privileged_task *task)
{
    unsigned number = 0;

    while (number < self.task_count && self.tasks[number].run != task)
        number++;
    return number;
}

void privileged_allow(privileged_task *task, void *context)
{
    if (self.task_count == MAX_TASKS)
        abort();
    self.tasks[self.task_count].run = task;
    self.tasks[self.task_count++].context = context;
}

/* Files. */

static int compare_paths(const void *a, const void *b)
{
    return strcmp(a, b);
}

static bool is_named(const char *path)
{
    return tfind(path, &self.named_files, compare_paths) != NULL;
}

static void note_named(const char *path)
{
    char *copy = is_named(path) ? NULL : strdup(path);

    if (copy && !tsearch(copy, &self.named_files, compare_paths))
        free(copy);
}

static void forget_named(void)
{
    tdestroy(self.named_files, free);
    self.named_files = NULL;
}

/* A pipe could keep a running daemon waiting for ever. */
static int open_regular(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    struct stat file = {0};

    if (fd < 0)
        return -errno;
    if (fstat(fd, &file) == 0 && S_ISREG(file.st_mode))
        return fd;
    close(fd);
    return S_ISDIR(file.st_mode) ? -EISDIR : -ESPIPE;
}

static int open_if_named(const char *path)
{
    if (!is_named(path)) {
        forget_named();
        self.read_config(self.config_context);
    }
    return is_named(path) ? open_regular(path) : -EACCES;
}

/* The channel. An answer is one integer, and for a file its descriptor too. */

struct answer {
    int result;
    struct iovec vector;
    struct msghdr message;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
};

static void answer_init(struct answer *answer, int result, bool has_fd)
{
    *answer = (struct answer){.result = result, .vector = {&answer->result, sizeof(int)}};
    answer->message = (struct msghdr){
        .msg_iov = &answer->vector,
        .msg_iovlen = 1,
        .msg_control = has_fd ? answer->control : NULL,
        .msg_controllen = has_fd ? sizeof(answer->control) : 0,
    };
}

static void send_answer(int result, bool is_fd)
{
    struct answer answer;

    answer_init(&answer, result, is_fd);
    if (is_fd) {
        struct cmsghdr *rights = (struct cmsghdr *)answer.control;

        rights->cmsg_level = SOL_SOCKET;
        rights->cmsg_type = SCM_RIGHTS;
        rights->cmsg_len = CMSG_LEN(sizeof(int));
        memcpy(CMSG_DATA(rights), &result, sizeof(int));
    }
    if (sendmsg(self.channel, &answer.message, MSG_NOSIGNAL) < 0)
        _exit(EXIT_FAILURE);
    if (is_fd)
        close(result);
}

static int ask(const struct request *request)
{
    struct answer answer;

    answer_init(&answer, 0, true);
    if (TEMP_FAILURE_RETRY(send(self.channel, request, sizeof(*request), MSG_NOSIGNAL)) < 0 ||
        TEMP_FAILURE_RETRY(recvmsg(self.channel, &answer.message, MSG_CMSG_CLOEXEC)) <= 0) {
        log_limited(&self.log_limit, "the privileged process is gone, so reloading, attaching XDP "
                                     "and cleaning up fail; restart cbtd");
        return -EPIPE;
    }
    if (request->task != OPEN_FILE || answer.result < 0)
        return answer.result;

    struct cmsghdr *rights = CMSG_FIRSTHDR(&answer.message);
    int fd = -EMFILE;

    if (rights && rights->cmsg_len == CMSG_LEN(sizeof(fd)))
        memcpy(&fd, CMSG_DATA(rights), sizeof(fd));
    return fd;
}

int privileged_call(privileged_task *task, void *context, unsigned argument)
{
    if (!self.child)
        return task(context, argument);

    struct request request = {.task = task_number(task), .argument = argument};

    if (request.task == self.task_count)
        abort();
    return ask(&request);
}

FILE *privileged_fopen(const char *path)
{
    struct request request = {.task = OPEN_FILE};
    int fd = -ENAMETOOLONG;

    if (!self.child) {
        note_named(path);
        if (!self.is_child)
            return fopen(path, "re");
        fd = open_regular(path);
    } else if ((size_t)snprintf(request.path, PATH_MAX, "%s", path) < PATH_MAX) {
        fd = ask(&request);
    }

    FILE *file = fd < 0 ? NULL : fdopen(fd, "r");

    if (fd < 0)
        errno = -fd;
    else if (!file)
        close(fd);
    return file;
}

/* The child. */

static bool is_bpf_object(DIR *descriptors, const char *name)
{
    char target[32] = "";

    return readlinkat(dirfd(descriptors), name, target, sizeof(target) - 1) > 0 &&
           (strncmp(target, "anon_inode:bpf", strlen("anon_inode:bpf")) == 0 ||
            strcmp(target, "anon_inode:btf") == 0);
}

/* A socket or lock held here would make the next daemon think that a killed one still ran. */
static bool close_descriptors(void)
{
    DIR *descriptors = opendir("/proc/self/fd");

    if (!descriptors)
        return false;
    for (const struct dirent *entry; (entry = readdir(descriptors));) {
        int fd = (int)strtol(entry->d_name, NULL, 10);

        if (fd > STDERR_FILENO && fd != self.channel && fd != dirfd(descriptors) &&
            !is_bpf_object(descriptors, entry->d_name))
            close(fd);
    }
    closedir(descriptors);
    return true;
}

static _Noreturn void serve(void)
{
    struct request request;

    self.is_child = true;
    prctl(PR_SET_NAME, "cbtd-privileged");
    send_answer(close_descriptors() ? privileges_limit_child() : -errno, false);
    while (recv(self.channel, &request, sizeof(request), 0) == sizeof(request)) {
        int result = -EINVAL;

        request.path[PATH_MAX - 1] = '\0';
        if (request.task == OPEN_FILE)
            result = open_if_named(request.path);
        else if (request.task < self.task_count)
            result =
                self.tasks[request.task].run(self.tasks[request.task].context, request.argument);
        send_answer(result, request.task == OPEN_FILE && result >= 0);
    }
    _exit(EXIT_SUCCESS);
}

int privileged_start(void (*read_config)(const void *context), const void *context)
{
    sigset_t all, before;
    int ends[2], error = -EPIPE;

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    self.read_config = read_config;
    self.config_context = context;
    /* A terminal or service manager signals both processes, and a clean stop needs the child. */
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, &before);

    pid_t child = fork();

    self.channel = ends[child == 0];
    if (child == 0)
        serve();
    close(ends[1]);
    if (child < 0) {
        error = -errno;
        close(ends[0]);
    } else {
        self.child = child;
        recv(self.channel, &error, sizeof(error), 0);
    }
    sigprocmask(SIG_SETMASK, &before, NULL);
    if (error)
        privileged_stop();
    return error;
}

void privileged_stop(void)
{
    if (self.child) {
        close(self.channel);
        TEMP_FAILURE_RETRY(waitpid(self.child, NULL, 0));
    }
    self.child = 0;
    forget_named();
}
