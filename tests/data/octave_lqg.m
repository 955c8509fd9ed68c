% Writes octave_lqg.json: LQG regulators assembled from lqr and kalman in GNU Octave.
% Run it in this folder:  octave --norc --no-gui octave_lqg.m
pkg load control

A = [0.9 0.4 0; -0.3 1.1 0.2; 0.1 0 -0.5];
B = [1 0; 0.5 1; 0 -0.4];
C = [1 0 0.3; 0 1 -1];
D = [0.1 0; -0.2 0.05];
Q = [2 0.3 0; 0.3 1 0; 0 0 0.5];   R = [0.4 0.1; 0.1 0.3];   N = [0.1 0; 0 0.2; -0.1 0];
QN = [0.5 0.1 0; 0.1 0.4 0; 0 0 0.2];   RN = [0.2 0.05; 0.05 0.3];
cases = {};

for kind = {"continuous", "delayed", "current"}
  Ts = 0.1 * !strcmp(kind{1}, "continuous");
  for NN = {zeros(3, 2), [0.05 0; 0 -0.1; 0.02 0.03]}
    [K, P] = lqr(ss(A, B, C, D, Ts), Q, R, N);
    [~, L, X] = kalman(ss(A, [B eye(3)], C, [D zeros(2, 3)], Ts), QN, RN, NN{1}, 1:2, 1:2);
    F = zeros(2);
    if strcmp(kind{1}, "current")
      % u = -K x[k|k] - Kw w[k|k], and the innovation updates both estimates.
      Kw = (R + B' * P * B) \ (B' * P);
      F = (K * X * C' + Kw * NN{1}) / (C * X * C' + RN);
    end
    % The estimator from (y, u) to u, closed around its own output.
    open_loop = ss(A - L * C, [L, B - L * D], F * C - K, [-F, F * D], Ts);
    [a, b, c, d] = ssdata(feedback(open_loop, eye(2), 3:4, 1:2, +1)(:, 1:2));
    cases{end + 1} = struct("kind", kind{1}, "Ts", Ts, "plant", {{A, B, C, D}}, ...
      "QXU", [Q N; N' R], "QWV", [QN NN{1}; NN{1}' RN], "regulator", {{a, b, c, d}});
  end
end

file = fopen("octave_lqg.json", "w");
fprintf(file, "[\n%s\n]\n", strjoin(cellfun(@jsonencode, cases, "UniformOutput", false), ",\n"));
fclose(file);
