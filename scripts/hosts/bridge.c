// Stands in for a Windows tool under Wine, by having `bridge.sh` run the Linux tool of the same name.
// Wine can start a Linux program but can neither wait for it nor give it pipes, so files carry the rest.

#include <fcntl.h>
#include <io.h>
#include <process.h>
#include <stdio.h>
#include <stdlib.h>
#include <windows.h>

static char base[2 * MAX_PATH];

static const char *file(const char *ending) {
    static char path[3 * MAX_PATH];
    snprintf(path, sizeof path, "%s.%s", base, ending);
    return path;
}

static void relay(const char *ending, FILE *to) {
    FILE *from = fopen(file(ending), "rb");
    _setmode(_fileno(to), _O_BINARY);
    for (int byte; from && (byte = fgetc(from)) != EOF;) fputc(byte, to);
    if (from) fclose(from);
    remove(file(ending));
}

int main(int count, char **arguments) {
    char folder[MAX_PATH];
    snprintf(base, sizeof base, "%s/%lu-%lu", getenv("BRIDGE_FILES"), GetCurrentProcessId(), GetTickCount());
    FILE *request = fopen(file("request"), "wb");
    if (!request || !GetCurrentDirectoryA(sizeof folder, folder)) return 126;
    fprintf(request, "%s%c", folder, 0);
    for (int at = 0; at < count; at++) fprintf(request, "%s%c", arguments[at], 0);
    fclose(request);

    char line[8 * MAX_PATH];
    STARTUPINFOA startup = {.cb = sizeof startup};
    PROCESS_INFORMATION process;
    snprintf(line, sizeof line, "bash \"%s\" \"%s\"", getenv("BRIDGE_SCRIPT"), base);
    if (!CreateProcessA("Z:\\bin\\bash", line, 0, 0, FALSE, 0, 0, 0, &startup, &process)) return 126;

    FILE *status;
    int code = 126;
    while (!(status = fopen(file("status"), "r"))) Sleep(20);
    fscanf(status, "%d", &code);
    fclose(status);
    remove(file("status"));
    remove(file("request"));
    relay("out", stdout);
    relay("err", stderr);
    return code;
}
