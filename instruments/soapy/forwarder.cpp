// A SoapySDR module that forwards every call to an emulator on 127.0.0.1, and decides nothing.
//
// A message is one line of fields with tabs between them, then the bytes that its first field
// counts. A request names the call next. A reply has "ok" and the results, or "error" and a text.
// Each stream has a connection of its own, so that samples flow while settings change.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <memory>
#include <mutex>
#include <sstream>
#include <stdexcept>

#ifndef MSG_NOSIGNAL
#define MSG_NOSIGNAL 0
#endif

namespace {

using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;
using Fields = std::vector<std::string>;
using Name = const std::string &;

const size_t SAMPLE_BYTES = 8;

class Link {
public:
    explicit Link(int port) : _socket(::socket(AF_INET, SOCK_STREAM, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        const int on = 1;
        const timeval patience{30, 0};
        setsockopt(_socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(_socket, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        if (connect(_socket, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            ::close(_socket);
            throw std::runtime_error("No devices found");
        }
    }
    ~Link() { ::close(_socket); }

    // `bytes` goes out with the request, and is replaced by those of the reply.
    template <typename... Values> Fields exchange(std::string &bytes, const Values &...values) {
        std::ostringstream request;
        request.precision(17);
        request << bytes.size();
        (void)std::initializer_list<int>{(request << '\t' << values, 0)...};
        const std::string message = request.str() + '\n' + bytes;

        std::lock_guard<std::mutex> lock(_mutex);
        for (size_t sent = 0; sent < message.size();)
            sent += checked([&] {
                return ::send(_socket, &message[sent], message.size() - sent, MSG_NOSIGNAL);
            });
        while (_unread.find('\n') == std::string::npos) receive();
        std::istringstream line(take(_unread.find('\n') + 1));
        Fields fields;
        for (std::string field; std::getline(line, field, '\t') and field != "\n";)
            fields.push_back(field);
        while (_unread.size() < std::stoul(fields.at(0))) receive();
        bytes = take(std::stoul(fields.at(0)));
        if (fields.at(1) != "ok") throw std::runtime_error(fields.at(2));
        return Fields(fields.begin() + 2, fields.end());
    }

    template <typename... Values> Fields call(const Values &...values) {
        std::string none;
        return exchange(none, values...);
    }

private:
    template <typename Transfer> size_t checked(Transfer transfer) {
        ssize_t count;
        while ((count = transfer()) < 0 and errno == EINTR) {}
        if (count > 0) return count;
        shutdown(_socket, SHUT_RDWR);  // or a late reply would answer the next request
        throw std::runtime_error("the device has gone");
    }
    void receive() {
        char piece[1 << 16];
        _unread.append(piece, checked([&] { return ::recv(_socket, piece, sizeof piece, 0); }));
    }
    std::string take(size_t count) {
        const std::string taken = _unread.substr(0, count);
        _unread.erase(0, count);
        return taken;
    }

    const int _socket;
    std::mutex _mutex;
    std::string _unread;
};

struct Stream {
    Link link;
    const int direction;
    size_t channels = 0, most = 0;
    Stream(int port, int direction) : link(port), direction(direction) {}
};

#define CHANNEL const int direction, const size_t channel
#define ASK(...) _link.call(__func__, ##__VA_ARGS__)
#define TEXT(...) const override { return ASK(__VA_ARGS__).at(0); }
#define TEXTS(...) const override { return ASK(__VA_ARGS__); }
#define NUMBER(...) const override { return std::stod(ASK(__VA_ARGS__).at(0)); }
#define RANGES(...) const override { return ranges(ASK(__VA_ARGS__)); }
#define SET(...) override { ASK(__VA_ARGS__); }

class Forwarder : public SoapySDR::Device {
public:
    explicit Forwarder(const Kwargs &args) : _port(std::stoi(args.at("port"))), _link(_port) {
        _claim = _link.call("claim").at(0);
    }
    ~Forwarder() override {
        try { _link.call("release"); } catch (const std::exception &) {}
    }

    std::string getDriverKey() TEXT()
    std::string getHardwareKey() TEXT()
    Kwargs getHardwareInfo() const override { return SoapySDR::KwargsFromString(ASK().at(0)); }
    size_t getNumChannels(const int direction) NUMBER(direction)
    bool getFullDuplex(CHANNEL) NUMBER(direction, channel)
    Fields listAntennas(CHANNEL) TEXTS(direction, channel)
    void setAntenna(CHANNEL, Name name) SET(direction, channel, name)
    std::string getAntenna(CHANNEL) TEXT(direction, channel)
    void setIQBalanceMode(CHANNEL, const bool on) SET(direction, channel, on)
    bool hasGainMode(CHANNEL) NUMBER(direction, channel)
    void setGainMode(CHANNEL, const bool on) SET(direction, channel, on)
    // The library itself shares an overall gain out among the stages.
    Fields listGains(CHANNEL) TEXTS(direction, channel)
    void setGain(CHANNEL, Name stage, const double value) SET(direction, channel, stage, value)
    double getGain(CHANNEL, Name stage) NUMBER(direction, channel, stage)
    Range getGainRange(CHANNEL, Name stage) const override {
        return ranges(ASK(direction, channel, stage)).at(0);
    }
    Range getGainRange(CHANNEL) const override { return ranges(ASK(direction, channel)).at(0); }
    void setFrequency(CHANNEL, const double value, const Kwargs &) SET(direction, channel, value)
    double getFrequency(CHANNEL) NUMBER(direction, channel)
    RangeList getFrequencyRange(CHANNEL) RANGES(direction, channel)
    void setSampleRate(CHANNEL, const double value) SET(direction, channel, value)
    double getSampleRate(CHANNEL) NUMBER(direction, channel)
    RangeList getSampleRateRange(CHANNEL) RANGES(direction, channel)
    void setBandwidth(CHANNEL, const double value) SET(direction, channel, value)
    double getBandwidth(CHANNEL) NUMBER(direction, channel)
    Fields listClockSources() TEXTS()
    void setClockSource(Name source) SET(source)
    std::string getClockSource() TEXT()
    Fields listTimeSources() TEXTS()
    void setTimeSource(Name source) SET(source)
    std::string getTimeSource() TEXT()
    bool hasHardwareTime(Name what) NUMBER(what)
    long long getHardwareTime(Name what) const override { return std::stoll(ASK(what).at(0)); }
    Fields listSensors() TEXTS()
    std::string readSensor(Name name) TEXT(name)

    std::string getNativeStreamFormat(CHANNEL, double &fullScale) const override {
        const Fields reply = ASK(direction, channel);
        fullScale = std::stod(reply.at(1));
        return reply.at(0);
    }

    SoapySDR::Stream *setupStream(
        const int direction, Name format, const std::vector<size_t> &channels, const Kwargs &
    ) override {
        auto stream = std::make_unique<Stream>(_port, direction);
        stream->channels = channels.size();
        stream->link.call("join", _claim);
        stream->most = std::stoul(ASK(direction, format, channels.size()).at(0));
        return reinterpret_cast<SoapySDR::Stream *>(stream.release());
    }
    void closeStream(SoapySDR::Stream *handle) override {
        const std::unique_ptr<Stream> stream(&own(handle));
        ASK(stream->direction);
    }
    int activateStream(
        SoapySDR::Stream *handle, const int flags, const long long timeNs, const size_t count
    ) override {
        return std::stoi(ASK(own(handle).direction, flags, timeNs, count).at(0));
    }
    int deactivateStream(SoapySDR::Stream *handle, const int, const long long) override {
        return std::stoi(ASK(own(handle).direction).at(0));
    }
    int readStreamStatus(
        SoapySDR::Stream *handle, size_t &, int &flags, long long &, const long timeoutUs
    ) override {
        const Fields reply = ASK(own(handle).direction, timeoutUs);
        flags = std::stoi(reply.at(1));
        return std::stoi(reply.at(0));
    }

    int writeStream(
        SoapySDR::Stream *handle, const void *const *rows, const size_t count, int &flags,
        const long long timeNs, const long timeoutUs
    ) override {
        Stream &stream = own(handle);
        const size_t taken = std::min(count, stream.most);
        std::string bytes;
        for (size_t row = 0; row < stream.channels; row++)
            bytes.append(static_cast<const char *>(rows[row]), taken * SAMPLE_BYTES);
        const int given = taken < count ? flags & ~SOAPY_SDR_END_BURST : flags;
        flags = 0;
        return std::stoi(stream.link.exchange(bytes, __func__, given, timeNs, timeoutUs).at(0));
    }

    int readStream(
        SoapySDR::Stream *handle, void *const *rows, const size_t count, int &flags,
        long long &timeNs, const long timeoutUs
    ) override {
        Stream &stream = own(handle);
        std::string bytes;
        const Fields reply = stream.link.exchange(bytes, __func__, count, timeoutUs);
        const size_t length = std::min(bytes.size() / stream.channels, count * SAMPLE_BYTES);
        for (size_t row = 0; row < stream.channels; row++)
            bytes.copy(static_cast<char *>(rows[row]), length, row * length);
        flags = std::stoi(reply.at(1));
        timeNs = std::stoll(reply.at(2));
        return std::stoi(reply.at(0));
    }

private:
    static Stream &own(SoapySDR::Stream *handle) { return *reinterpret_cast<Stream *>(handle); }
    static RangeList ranges(const Fields &numbers) {
        RangeList list;
        for (size_t i = 0; i + 2 < numbers.size(); i += 3)
            list.emplace_back(
                std::stod(numbers[i]), std::stod(numbers[i + 1]), std::stod(numbers[i + 2]));
        return list;
    }

    const int _port;
    mutable Link _link;
    std::string _claim;
};

SoapySDR::KwargsList find(const Kwargs &args) {
    return args.count("port") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}

SoapySDR::Device *make(const Kwargs &args) { return new Forwarder(args); }

SoapySDR::Registry registry("hil_emulator", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
