% Writes octave_kalman.json: GNU Octave's kalman, on a plant whose noise also reaches y directly.
% Run it in this folder:  octave --norc --no-gui octave_kalman.m
pkg load control

A = [0.9 0.4 0; -0.3 1.1 0.2; 0.1 0 -0.5];
B = [1 0 0.2 0; 0.5 1 0 1; 0 -0.4 1 0.3];
C = [1 0 0.3; 0.2 0.2 0; 0 1 -1];
D = [0.1 0 0.5 -0.2; 0 0 0 1; -0.2 0.05 0.3 0];
QN = [0.5 0.1; 0.1 0.4];   RN = [0.2 0.05; 0.05 0.3];   NN = [0.05 0; 0.02 -0.1];
cases = {};

for Ts = [0 0.1]
  [kest, L, P] = kalman(ss(A, B, C, D, Ts), QN, RN, NN, [3 1], [1 4]);
  [a, b, c, d] = ssdata(kest);
  cases{end + 1} = struct("Ts", Ts, "plant", {{A, B, C, D}}, "noise", {{QN, RN, NN}}, ...
    "sensors", [2 0], "known", [0 3], "kest", {{a, b, c, d}}, "L", L, "P", P);
end

file = fopen("octave_kalman.json", "w");
fprintf(file, "[\n%s\n]\n", strjoin(cellfun(@jsonencode, cases, "UniformOutput", false), ",\n"));
fclose(file);
