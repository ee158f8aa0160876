/* A stand-in for TDT's PO8eStreaming library, with the C functions of its header and the habits of its Windows build:
 *
 * - A thread moves frames from the card to a list. Flushing k frames out of N takes up to k times N steps, under the
 *   lock that the thread needs. If the thread is kept waiting until its ring is full, the process ends with exit(1).
 * - `stopped` is set for good after 10 ms without data, though samples go on arriving. Without detectStops it is true.
 * - waitForDataReady never times out.
 * - connectToCard gives a handle even if the card could not be opened, and the next call faults.
 * - startCollecting fails for a port that the card lacks, and leaves the last error at 0.
 * - Offsets are unsigned 32-bit numbers.
 * - The thread takes a whole core if PO8E_MOCK_SPINS is set. Otherwise it naps, to leave room for other tests.
 *
 * The fibre is the file named by PO8E_MOCK_FIBRE, to which a test appends frames as the RZ would send them: a Header,
 * then one sample of each channel.
 * PO8E_MOCK_FAULT names one thing that goes wrong: no_card, no_open, null_handle, no_start, no_read or no_offsets.
 */
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { FAILURE = 1, CHANNELS_CHANGED = 5, TYPE_CHANGED = 6 };
enum { NAP_US = 200, FRAMES_PER_LOCK = 1024 };

static const double STOPPED_AFTER_S = 0.01;
/* The smallest ring lasts 0.2 s. That is counted in steps of 2 ns, so that a busy computer does not fill it. */
static const long RING_STEPS = 100000000;

typedef struct {
    int64_t offset;
    int32_t n_channels;
    int32_t sample_bytes;
} Header;

typedef struct Frame {
    struct Frame *next;
    Header header;
    char samples[];
} Frame;

typedef struct {
    FILE *fibre;
    unsigned port;
    pthread_t reader;
    pthread_mutex_t lock;
    Frame *oldest;
    Frame *newest;
    size_t n_frames;
    Header layout;
    long steps_waited; /* For how many steps of flushing the reader has been waiting for the lock. */
    atomic_bool reader_waits;
    atomic_bool is_collecting;
    atomic_bool has_stopped; /* As with a change of layout, only releasing the card clears it. */
    int change;
    int last_error;
} Card;

typedef struct {
    Card *card; /* NULL if opening failed. */
} Handle;

static int n_open = 0;
static int n_starts = 0;
static atomic_long n_buffered = 0;

int mockOpenCards(void) { return n_open; }

int mockStarts(void) { return n_starts; }

long mockBuffered(void) { return n_buffered; }

static bool has_fault(const char *name) {
    const char *fault = getenv("PO8E_MOCK_FAULT");
    return fault && strcmp(fault, name) == 0;
}

static double now_s(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* NULL if no whole frame has been written yet. */
static Frame *receive(FILE *fibre) {
    Header header;
    size_t n_read = fread(&header, 1, sizeof(Header), fibre);
    if (n_read == sizeof(Header)) {
        size_t n_bytes = (size_t)header.n_channels * header.sample_bytes;
        Frame *frame = calloc(1, sizeof(Frame) + n_bytes);
        frame->header = header;
        n_read += fread(frame->samples, 1, n_bytes, fibre);
        if (n_read == sizeof(Header) + n_bytes) return frame;
        free(frame);
    }
    fseek(fibre, -(long)n_read, SEEK_CUR);
    return NULL;
}

static void append(Card *card, Frame *frame) {
    if (card->layout.n_channels == 0) card->layout = frame->header;
    if (frame->header.n_channels != card->layout.n_channels) card->change = CHANNELS_CHANGED;
    if (frame->header.sample_bytes != card->layout.sample_bytes) card->change = TYPE_CHANGED;
    if (card->n_frames == 0) card->oldest = frame;
    else card->newest->next = frame;
    card->newest = frame;
    n_buffered = ++card->n_frames;
}

static void remove_oldest(Card *card) {
    Frame *frame = card->oldest;
    card->oldest = frame->next;
    n_buffered = --card->n_frames;
    free(frame);
}

static bool spins;

static void *collect(void *argument) {
    Card *card = argument;
    double last_data_s = 0;
    while (card->is_collecting) {
        Frame *frame = receive(card->fibre);
        if (last_data_s && now_s() - last_data_s > STOPPED_AFTER_S) card->has_stopped = true;
        if (!frame) {
            if (!spins) usleep(NAP_US);
            continue;
        }
        card->reader_waits = true;
        pthread_mutex_lock(&card->lock);
        card->reader_waits = false;
        card->steps_waited = 0;
        for (int n_moved = 1; frame; n_moved++) {
            append(card, frame);
            frame = n_moved < FRAMES_PER_LOCK ? receive(card->fibre) : NULL;
        }
        pthread_mutex_unlock(&card->lock);
        last_data_s = now_s();
    }
    return NULL;
}

int cardCount(void) { return has_fault("no_card") ? 0 : 1; }

/* The one card has a single port, and can be open only once. */
Handle *connectToCard(unsigned index, unsigned port) {
    if (has_fault("null_handle")) return NULL;
    Handle *handle = calloc(1, sizeof(Handle));
    if (index != 0 || n_open || has_fault("no_open")) return handle;
    handle->card = calloc(1, sizeof(Card));
    handle->card->port = port;
    handle->card->fibre = fopen(getenv("PO8E_MOCK_FIBRE"), "rb");
    pthread_mutex_init(&handle->card->lock, NULL);
    n_open++;
    return handle;
}

bool startCollecting(Handle *handle, bool detects_stops) {
    Card *card = handle->card;
    if (card->port != 0) return false;
    if (has_fault("no_start")) {
        card->last_error = FAILURE;
        return false;
    }
    for (Frame *missed; (missed = receive(card->fibre));) free(missed);
    spins = getenv("PO8E_MOCK_SPINS") != NULL;
    card->has_stopped = !detects_stops;
    card->is_collecting = true;
    pthread_create(&card->reader, NULL, collect, card);
    n_starts++;
    return true;
}

void stopCollecting(Handle *handle) {
    if (atomic_exchange(&handle->card->is_collecting, false)) pthread_join(handle->card->reader, NULL);
}

void releaseCard(Handle *handle) {
    Card *card = handle->card;
    stopCollecting(handle);
    while (card->n_frames) remove_oldest(card);
    fclose(card->fibre);
    free(card);
    free(handle);
    n_open--;
}

int getLastError(Handle *handle) { return handle->card->last_error; }

size_t samplesReady(Handle *handle, bool *has_stopped) {
    Card *card = handle->card;
    pthread_mutex_lock(&card->lock);
    size_t n_ready = card->n_frames;
    pthread_mutex_unlock(&card->lock);
    if (has_stopped) *has_stopped = card->has_stopped;
    return n_ready;
}

size_t waitForDataReady(Handle *handle, int timeout_ms) {
    size_t n_ready;
    for (int waited_ms = 0; !(n_ready = samplesReady(handle, NULL)); waited_ms++) {
        if (waited_ms == timeout_ms) fputs("mock PO8e: the wait has timed out, and goes on\n", stderr);
        usleep(1000);
    }
    return n_ready;
}

int numChannels(Handle *handle) {
    Card *card = handle->card;
    return card->change ? -card->change : card->layout.n_channels;
}

int dataSampleSize(Handle *handle) { return handle->card->layout.sample_bytes; }

/* Copies channel after channel, and leaves the samples buffered. */
int readBlock(Handle *handle, char *block, int n_samples, int64_t *offsets) {
    Card *card = handle->card;
    pthread_mutex_lock(&card->lock);
    if (has_fault("no_read") || card->change || (size_t)n_samples > card->n_frames) {
        card->last_error = card->change ? card->change : FAILURE;
        n_samples = 0;
    }
    size_t size = card->layout.sample_bytes;
    bool gives_offsets = offsets && !has_fault("no_offsets");
    Frame *frame = card->oldest;
    for (int sample = 0; sample < n_samples; sample++, frame = frame->next) {
        if (gives_offsets) offsets[sample] = (uint32_t)frame->header.offset;
        for (size_t channel = 0; channel < (size_t)card->layout.n_channels; channel++)
            memcpy(block + (channel * n_samples + sample) * size, frame->samples + channel * size, size);
    }
    pthread_mutex_unlock(&card->lock);
    return n_samples;
}

/* A negative count stands for all. */
void flushBufferedData(Handle *handle, int n_samples, bool frees_memory) {
    (void)frees_memory;
    Card *card = handle->card;
    pthread_mutex_lock(&card->lock);
    for (int n_flushed = 0; n_flushed != n_samples && card->n_frames; n_flushed++) {
        volatile long n_steps = 0;
        for (Frame *frame = card->oldest; frame; frame = frame->next) n_steps++;
        remove_oldest(card);
        if (card->reader_waits) card->steps_waited += n_steps;
        if (card->steps_waited > RING_STEPS) {
            fputs("mock PO8e: the ring is full\n", stderr);
            exit(1);
        }
    }
    pthread_mutex_unlock(&card->lock);
}
