// llama.cpp, answering the requests that `scripts/llama_bench.py` describes.
//
//   llama_cpp LIBRARIES THREADS CONTEXT FLASH REPACK MODEL [SYSTEM PROMPT]
//
// With a system message and a prompt, it prints the first token of the answer and ends.

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "ggml-cpu.h"
#include "llama.h"

#define MOST_TOKENS 8192
#define MOST_BYTES 8192

static struct llama_context *context;
static const struct llama_vocab *vocabulary;
static llama_token tokens[MOST_TOKENS];

static void require(bool holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "llama.cpp could not %s\n", what);
        exit(1);
    }
}

static void log_errors(enum ggml_log_level level, const char *text, void *unused) {
    if (level == GGML_LOG_LEVEL_ERROR) fputs(text, stderr);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

// Gives the likeliest token after these.
static llama_token next(llama_token *first, int count) {
    require(llama_decode(context, llama_batch_get_one(first, count)) == 0, "decode");
    const float *logits = llama_get_logits_ith(context, -1);
    llama_token best = 0;
    float highest = logits[0];
    for (llama_token token = 1, all = llama_vocab_n_tokens(vocabulary); token < all; token++)
        if (logits[token] > highest) highest = logits[best = token];
    return best;
}

static int encode(const char *text, size_t length) {
    int count = llama_tokenize(vocabulary, text, length, tokens, MOST_TOKENS, true, true);
    require(count > 0, "encode the text");
    return count;
}

static void answer(const struct llama_model *model, const char *system, const char *prompt) {
    char text[MOST_BYTES];
    struct llama_chat_message chat[] = {{"system", system}, {"user", prompt}};
    int length = llama_chat_apply_template(llama_model_chat_template(model, NULL), chat, 2, true, text, sizeof text);
    require(length > 0 && length < MOST_BYTES, "apply the chat template");
    llama_token token = next(tokens, encode(text, length));
    printf("%.*s\n", llama_token_to_piece(vocabulary, token, text, sizeof text, 0, true), text);
    fflush(stdout);
}

static void score(int first, int end, const char *path) {
    char text[MOST_BYTES];
    FILE *file = fopen(path, "rb");
    require(file, "open the text");
    require(encode(text, fread(text, 1, sizeof text, file)) >= end, "find enough tokens");
    fclose(file);
    for (int seen = 0, at = first; at < end; seen = at++) {
        llama_token best = next(tokens + seen, at - seen);
        const float *logits = llama_get_logits_ith(context, -1);
        double total = 0;
        for (llama_token token = 0; token < llama_vocab_n_tokens(vocabulary); token++)
            total += exp(logits[token] - logits[tokens[at]]);
        printf("%d %d %f ", tokens[at], best, log(total));
    }
}

// As llama.cpp's own programs do. Without a pool, it would start its threads for every token.
static void attach_threads(int threads) {
    ggml_backend_reg_t cpu = ggml_backend_dev_backend_reg(ggml_backend_dev_by_type(GGML_BACKEND_DEVICE_TYPE_CPU));
    __typeof__(ggml_threadpool_new) *new_pool = ggml_backend_reg_get_proc_address(cpu, "ggml_threadpool_new");
    struct ggml_threadpool_params settings = ggml_threadpool_params_default(threads);
    llama_attach_threadpool(context, new_pool(&settings), NULL);
}

int main(int count, char **arguments) {
    require(count == 7 || count == 9, "understand its arguments");
    llama_log_set(log_errors, NULL);
    // This takes the best of the builds for the processor.
    ggml_backend_load_all_from_path(arguments[1]);
    llama_backend_init();

    struct llama_model_params loading = llama_model_default_params();
    loading.use_extra_bufts = atoi(arguments[5]);
    struct llama_model *model = llama_model_load_from_file(arguments[6], loading);
    require(model, "load the model");
    vocabulary = llama_model_get_vocab(model);

    struct llama_context_params settings = llama_context_default_params();
    settings.n_threads = settings.n_threads_batch = atoi(arguments[2]);
    settings.n_ctx = atoi(arguments[3]);
    settings.flash_attn_type = atoi(arguments[4]) ? LLAMA_FLASH_ATTN_TYPE_ENABLED : LLAMA_FLASH_ATTN_TYPE_DISABLED;
    context = llama_init_from_model(model, settings);
    require(context, "make a context");
    attach_threads(settings.n_threads);
    if (count == 9) {
        answer(model, arguments[7], arguments[8]);
        return 0;
    }

    char line[MOST_BYTES], path[MOST_BYTES];
    for (int first, length; fgets(line, sizeof line, stdin); printf("\n"), fflush(stdout)) {
        llama_memory_clear(llama_get_memory(context), false);
        double start = now();
        if (sscanf(line, "prompt %d", &length) == 1 && length <= MOST_TOKENS) {
            for (int at = 0; at < length; at++) tokens[at] = at;
            next(tokens, length);
            printf("%f", now() - start);
        } else if (sscanf(line, "generate %d", &length) == 1) {
            for (llama_token token = 0; length > 0; length--) token = next(&token, 1);
            printf("%f", now() - start);
        } else {
            require(sscanf(line, "score %d %d %[^\n]", &first, &length, path) == 3, "understand a request");
            score(first, length, path);
        }
    }
}
