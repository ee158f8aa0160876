// Print the spikes of one unit, with nothing but ZeroMQ and MessagePack.
//
//   sudo apt install g++ libzmq3-dev cppzmq-dev libmsgpack-cxx-dev
//   g++ -std=c++11 -O2 plain_client.cpp -o plain_client -lzmq
//   ./plain_client UNIT [MIN_CONFIDENCE [ENDPOINT]]

#define MSGPACK_NO_BOOST

#include <cstdint>
#include <iomanip>
#include <iostream>
#include <map>
#include <set>
#include <stdexcept>
#include <string>
#include <vector>

#include <msgpack.hpp>
#include <zmq.hpp>

const int PROTOCOL_VERSION = 1;
const int QUEUED_MESSAGES = 20000;  // As many as the daemon queues. Beyond that a slow client loses messages.

using Fields = std::map<std::string, msgpack::object>;

class Client {
public:
    Client(int unit, double min_confidence) : units_{unit}, min_confidence_(min_confidence) {}

    void handle(const std::string &topic, const Fields &message) {
        if (!message.count("v") || message.at("v").as<int>() != PROTOCOL_VERSION) {
            std::string version = std::to_string(PROTOCOL_VERSION);
            throw std::runtime_error("This client reads only version " + version + " of rtsort's protocol.");
        }
        check_run(message.at("run").as<std::string>());
        check_sequence(topic, message.at("seq").as<std::int64_t>());
        if (topic == "spikes") {
            on_spikes(message);
        } else if (topic == "event") {
            on_event(message);
        } else if (topic == "units" && message.count("merged")) {
            // Users' merges, also from before this client began.
            for (const auto &pair : message.at("merged").as<std::vector<std::vector<int>>>()) {
                follow_merge(pair.at(0), pair.at(1));
            }
        }
    }

private:
    void check_run(const std::string &run) {
        if (!run_.empty() && run != run_) {
            // Unless the daemon resumed its model, the same id is now another neuron. You may prefer to stop here.
            std::cout << "restarted as run " << run << std::endl;
            next_seq_ = {{"spikes", 0}, {"event", 0}, {"units", 0}};
        }
        run_ = run;
    }

    void check_sequence(const std::string &topic, std::int64_t seq) {
        std::int64_t expected = next_seq_.count(topic) ? next_seq_[topic] : seq;
        if (seq > expected) {
            std::cout << "lost " << seq - expected << " messages of " << topic << std::endl;
        }
        next_seq_[topic] = seq + 1;
    }

    void on_spikes(const Fields &spikes) {
        auto samples = spikes.at("sample").as<std::vector<std::int64_t>>();  // 32 bits would last less than a day.
        auto times_s = spikes.at("time").as<std::vector<double>>();
        auto units = spikes.at("unit").as<std::vector<int>>();
        auto confidences = spikes.at("confidence").as<std::vector<double>>();
        for (std::size_t index = 0; index < units.size(); index++) {
            if (units_.count(units[index]) && confidences.at(index) >= min_confidence_) {
                // Your stimulator goes here.
                std::cout << "spike " << samples.at(index) << std::fixed;
                std::cout << ' ' << std::setprecision(6) << times_s.at(index);
                std::cout << ' ' << units[index];
                std::cout << ' ' << std::setprecision(3) << confidences.at(index) << std::endl;
            }
        }
    }

    void on_event(const Fields &event) {
        auto kind = event.at("kind").as<std::string>();
        bool is_about_stream = kind == "gap" || kind == "source_lost" || kind == "source_back";
        bool is_about_sites = kind == "sites_untrusted" || kind == "sites_trusted";
        bool is_about_unit = event.count("unit") && units_.count(event.at("unit").as<int>());
        if (kind == "unit_merged") {
            follow_merge(event.at("unit").as<int>(), event.at("into").as<int>());
        } else if (is_about_stream || is_about_sites || is_about_unit) {
            std::cout << "event " << kind << " at sample " << event.at("sample").as<std::int64_t>() << std::endl;
        }
    }

    void follow_merge(int unit, int into) {
        if (units_.count(unit) && !units_.count(into)) {
            units_.insert(into);
            std::cout << "merged " << unit << " into " << into << std::endl;
        }
    }

    std::set<int> units_;  // The unit, and those that it has been merged into.
    double min_confidence_;
    std::string run_;
    std::map<std::string, std::int64_t> next_seq_;  // By topic.
};

void follow_daemon(const std::string &endpoint, Client &client) {
    zmq::context_t context;
    zmq::socket_t socket(context, zmq::socket_type::sub);
    socket.set(zmq::sockopt::linger, 0);
    socket.set(zmq::sockopt::rcvhwm, QUEUED_MESSAGES);
    for (const char *topic : {"spikes", "event", "units"}) {
        socket.set(zmq::sockopt::subscribe, topic);
    }
    socket.connect(endpoint);  // ZeroMQ waits for the daemon, and connects again after a restart.

    zmq::message_t topic;
    zmq::message_t body;
    while (socket.recv(topic) && socket.recv(body)) {
        msgpack::object_handle unpacked = msgpack::unpack(body.data<char>(), body.size());
        client.handle(topic.to_string(), unpacked->as<Fields>());
    }
}

int main(int argc, char **argv) {
    if (argc < 2) {
        std::cerr << "plain_client UNIT [MIN_CONFIDENCE [ENDPOINT]]" << std::endl;
        return 1;
    }
    try {
        int unit = std::stoi(argv[1]);
        double min_confidence = argc > 2 ? std::stod(argv[2]) : 0.0;
        std::string endpoint = argc > 3 ? argv[3] : "tcp://127.0.0.1:5570";
        Client client(unit, min_confidence);
        follow_daemon(endpoint, client);
    } catch (const std::exception &error) {
        std::cerr << error.what() << std::endl;
        return 1;
    }
}
